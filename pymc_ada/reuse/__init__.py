"""Earlier runs and checkpoints, read and matched to the present model."""
