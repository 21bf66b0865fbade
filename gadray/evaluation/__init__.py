"""Splits, search, selection, metrics, statistics and attribution."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
