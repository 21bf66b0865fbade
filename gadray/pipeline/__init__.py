"""The Ray Data and Ray Tune stages, which join the packages below them."""

__all__: list[str] = []  # Private: the public names are those of `gadray` itself.
