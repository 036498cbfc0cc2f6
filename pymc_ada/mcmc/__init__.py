"""The samplers, on plain arrays in unconstrained coordinates."""
