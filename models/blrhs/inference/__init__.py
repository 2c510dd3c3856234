"""The variational updates, and the passes over the data that feed them."""
