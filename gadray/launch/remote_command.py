"""How a scheduler is told to start a run's driver."""

from gadray.store.control import Control
from gadray.version import __version__


def driver_arguments(control: Control, submission: str) -> list[str]:
    """What follows `python`. The job itself travels through the store."""
    return ["-m", "gadray.cli.drive", control.files.url, control.run, submission, __version__]
