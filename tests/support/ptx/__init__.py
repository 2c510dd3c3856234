"""Run the CUDA launches without a GPU: the real launcher, a mock driver, and their PTX as C."""
