"""`gputensor doctor`: what this machine can run, whether its GPUs are sound, and how fast."""
