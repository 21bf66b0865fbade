"""The file formats, one module for each family. Importing the package loads neither MNE nor SciPy."""

from gadray.io.formats.headers import open_bytes
from gadray.io.formats.naming import companions, is_recording
from gadray.io.formats.siblings import Siblings

__all__ = ["Siblings", "companions", "is_recording", "open_bytes"]
