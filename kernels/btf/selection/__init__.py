"""The sweep of lag selection."""
