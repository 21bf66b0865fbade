"""Runs a planned job where the user asked for it."""

from contextlib import nullcontext

from gadray.launch.connection import is_connected
from gadray.launch.local import local_ray
from gadray.pipeline.plan import Plan


def submit(plan: Plan, cluster: str | None, wait: bool) -> bool:
    """True if the run has finished, and False if it was left queued or running."""
    with nullcontext() if is_connected() else local_ray():
        from gadray.pipeline.progress import Progress
        from gadray.pipeline.run import execute

        with Progress(on_update=lambda stage, done, total: None) as progress:
            execute(plan, progress)
    return True


def preview(plan: Plan, cluster: str | None) -> str | None:
    """The batch script that `submit` would hand to SLURM."""
    return None
