"""How counts become levels."""
