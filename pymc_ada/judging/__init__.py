"""Whether a run can be trusted: what its chains measure, and what follows from their stats."""
