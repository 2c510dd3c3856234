"""The expected counts of a CP factorisation over a list of cells."""
