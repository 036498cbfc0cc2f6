"""Cheap stand-ins for the likelihood, and the selectors of the four cases."""
