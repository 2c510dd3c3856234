"""The move that rescales a step's shock against its factors."""
