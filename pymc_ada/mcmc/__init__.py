"""The Markov chain, on plain arrays in unconstrained coordinates."""
