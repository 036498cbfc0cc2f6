"""The particle filter, and the translation of PyTensor graphs to its kernels."""
