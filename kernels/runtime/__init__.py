"""What every fused operation runs on. Nothing here knows an operation by name."""
