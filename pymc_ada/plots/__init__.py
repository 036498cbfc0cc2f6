"""Figures of results. Each function returns its matplotlib Figure."""
