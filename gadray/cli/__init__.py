"""Thin click commands."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
