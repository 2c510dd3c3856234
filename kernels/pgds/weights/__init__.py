"""The update of the component weights."""
