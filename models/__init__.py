"""The statistics: tensors in, tensors out."""
