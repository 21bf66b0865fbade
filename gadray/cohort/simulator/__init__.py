"""Simulates a cohort with planted effects, as a positive or negative control."""
