"""One file per model family, behind one fit and predict protocol."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
