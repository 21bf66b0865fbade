"""Figures and HTML, from the store alone."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
