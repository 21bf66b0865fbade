"""Neural nets: one file for each, and the training loop that they share."""
