"""The launches whose work is split for a GPU. They need the extra `cuda`."""
