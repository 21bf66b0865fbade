"""Finds a cohort's recordings, and joins them to its table."""
