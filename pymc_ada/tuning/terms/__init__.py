"""The search and the training of a model that gets one surrogate for each term."""
