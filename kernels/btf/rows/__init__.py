"""The regression that lag selection and the main sweep share."""
