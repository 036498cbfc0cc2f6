"""A PyMC model as functions of arrays: its prior, its expensive terms and its transforms."""
