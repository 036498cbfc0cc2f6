"""Expensive likelihoods, declared in a PyMC model."""
