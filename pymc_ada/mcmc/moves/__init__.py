"""Ways to propose a point, one file each. `mcmc.proposal.Move` is their interface."""
