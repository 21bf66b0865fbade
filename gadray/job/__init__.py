"""The job file as typed models."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
