"""Tables, finding and reading recordings, channel names and the simulator."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
