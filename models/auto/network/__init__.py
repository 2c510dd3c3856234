"""The member that learns across the panel."""
