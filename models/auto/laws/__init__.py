"""The predictive laws, and the joint paths that follow them."""
