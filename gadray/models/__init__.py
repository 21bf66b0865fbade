"""The built-in models, one to a file, and the interface that they share with plug-ins."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
