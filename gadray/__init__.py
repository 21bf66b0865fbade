"""Tuned, honestly validated models of diagnosis and severity from resting-state EEG."""

from gadray.version import __version__

__all__ = ["__version__"]
