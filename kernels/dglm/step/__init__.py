"""One predict, update and evolve cycle."""
