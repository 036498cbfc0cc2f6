"""Finding the posterior from a cold start."""
