"""Hot operations and random draws: each has a torch definition, and a fused launch beside it."""
