"""A mixture of DGLMs and DCMMs, which `Auto(method="mixture")` runs."""
