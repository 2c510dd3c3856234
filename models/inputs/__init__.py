"""What callers give to a model: data, regressors and settings, and their checks."""
