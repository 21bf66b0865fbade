"""Model files: fitting one on a whole cohort, and predicting for new recordings with it."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
