"""The filter that weighs samples of the factors."""
