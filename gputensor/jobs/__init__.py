"""The jobs: a table and a model in, a table out."""
