"""Dynamic generalised linear models and count mixtures (Berry and West 2018)."""
