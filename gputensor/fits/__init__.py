"""What the jobs share: a model fitted to a table, its horizon and its scores."""
