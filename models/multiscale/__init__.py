"""Dynamic models that share latent factors (Berry and West 2018, §4), and their ensemble."""
