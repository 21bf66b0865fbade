"""Reads the participants table: its file formats, its cells, and the targets and covariates in it."""
