"""EEG features: each turns the windows of a clean recording into an array of values."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
