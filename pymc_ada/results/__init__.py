"""The format of a result: its names, its group of solver calls, and how to read it."""
