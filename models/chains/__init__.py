"""Run any Gibbs sampler on many chains at once, and keep and check its draws."""
