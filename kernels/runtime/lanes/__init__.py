"""Several numbers as one value, so that one scalar function serves a CPU's vectors and a GPU.

A function that is written with `where` and `some` in place of branches takes either plain numbers
or `Lanes`. No operation mixes lanes, so a result does not depend on its neighbours or on the width.
"""
