"""One file to one recording: file formats, channel labels and units."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
