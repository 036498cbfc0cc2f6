"""A state-space model's data, dates, functions and densities, up to the term that filters it."""
