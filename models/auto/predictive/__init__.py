"""The predictive distributions, and the joint paths that follow them."""
