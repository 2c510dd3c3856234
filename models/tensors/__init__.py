"""Count tensors of any order: dense, memory-mapped or sparse, and folded by seasons."""
