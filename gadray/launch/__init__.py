"""Where a run goes: this machine, SLURM or a Ray cluster."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
