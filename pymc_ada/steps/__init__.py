"""PyMC step methods: adapters that decide nothing."""
