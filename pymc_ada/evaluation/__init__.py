"""Calling a likelihood: seeds, counts, faults, checkpoints and executors."""
