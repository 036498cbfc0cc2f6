"""What a chain records, and its way through PyMC's traces into the result."""
