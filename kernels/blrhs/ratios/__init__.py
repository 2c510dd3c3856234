"""Values over their model."""
