"""The file formats, one module for each family. Importing the package itself loads no reader."""

from gadray.io.formats.naming import companions, is_recording

__all__ = ["companions", "is_recording"]
