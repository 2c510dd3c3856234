"""What only a GPU has: threads that share a job, and arguments as a list of words."""
