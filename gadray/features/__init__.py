"""One file per feature family: arrays in, arrays out."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
