"""The move that trades a step's shock against its factors."""
