"""Lists of cells of a factorised matrix, which the PGDS and the low-rank models share."""
