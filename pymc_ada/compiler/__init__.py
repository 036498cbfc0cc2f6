"""From PyTensor graphs to numba: expressions, code, vector maths, random numbers, the cache."""
