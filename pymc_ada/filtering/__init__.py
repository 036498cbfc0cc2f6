"""The particle filter: its stages, its loop over time, and resampling."""
