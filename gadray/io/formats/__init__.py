"""The file formats, one module for each family. Importing the package loads neither MNE nor SciPy."""

from gadray.io.formats.detection import companions, is_recording
from gadray.io.formats.file_access import Siblings, open_bytes

__all__ = ["Siblings", "companions", "is_recording", "open_bytes"]
