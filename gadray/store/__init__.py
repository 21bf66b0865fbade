"""The only code that knows the Zarr layout."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
