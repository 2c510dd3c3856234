"""The pool of the members: its weights, and its distributions."""
