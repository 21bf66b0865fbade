"""A run's results as sentences, tables, figures and an HTML page, built from the store alone."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
