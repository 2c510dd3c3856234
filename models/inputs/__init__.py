"""What callers give to a model: data, regressors, settings and options, and their checks."""
