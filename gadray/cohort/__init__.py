"""A cohort: its participants table, the discovery of its recordings, checks before a run, and the simulator."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
