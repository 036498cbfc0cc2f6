"""The step methods, which adapt the samplers to `pm.sample`."""
