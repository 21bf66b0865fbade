"""The name under which the fork server preloads the PLI kernel."""

from gadray.features.kernels.pli import add_signs

__all__ = ["add_signs"]
