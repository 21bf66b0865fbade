"""The five papers' jobs on the real cohorts: `make papers`."""
