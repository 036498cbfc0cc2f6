"""PyMC step methods: thin adapters over `pymc_ada.mcmc`."""
