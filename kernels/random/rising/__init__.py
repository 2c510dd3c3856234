"""The log of the rising factorial."""
