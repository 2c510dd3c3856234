"""INAR(p), and PY-INAR(p) (Graziadei, Lijoi, Lopes, Marques and Prünster 2019)."""
