"""Fits a shipped recipe to a cohort, for `gadray init --data`."""
