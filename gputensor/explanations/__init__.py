"""What `gt.explain` returns: a fit in parts, as tables, sentences and a picture."""
