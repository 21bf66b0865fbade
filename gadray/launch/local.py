"""The back end for one machine: a private Ray that gadray starts and stops."""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from gadray.errors import InputError, RunError
from gadray.launch import environment, ray_internals
from gadray.launch.connection import connected, is_connected
from gadray.launch.node.process import NodeProcess, NodeSettings, Started, watching


@contextmanager
def local_ray(
    cpus: int | None = None,
    gpus: int | None = None,
    on_loss: Callable[[], None] | None = None,
    preload: Sequence[str] = (),
) -> Iterator[None]:
    """Run Ray on this machine for the block: with a token, on loopback only, and making no outbound request.

    `preload` names modules to import once for all workers, which pays on a Ray that serves many runs. Use it for a
    library that can reach a GPU only with `gpus=0`.
    """
    with own_head(
        NodeSettings(cpus or usable_cpus(), asked_gpus() if gpus is None else gpus, preload=preload), on_loss
    ):
        yield


@contextmanager
def own_head(settings: NodeSettings, on_loss: Callable[[], None] | None) -> Iterator[Started]:
    """Start a head node here and connect to it. Another thread calls `on_loss` if the node ends early."""
    if is_connected():
        raise RunError("This process is already connected to a Ray cluster. Call ray.shutdown() first.")
    head, started = NodeProcess(settings), None
    try:
        import ray  # noqa: F401  (it loads here while the node starts)

        started = head.wait_until_started()
        variables = {**environment.OWN_CLUSTER, "RAY_AUTH_TOKEN_PATH": str(started.token_file)}
        options = ray_internals.temporary_folder_option(started.folder)
        with watching([head], on_loss), connected(started.address, variables, **options):
            yield started
    finally:
        head.stop()
        if started:
            shutil.rmtree(started.folder, ignore_errors=True)  # A node that was killed leaves it behind.


def usable_cpus() -> int:
    """Return GADRAY_CPUS, or else the number of cores that CPU affinity and the container's quota allow."""
    from joblib import cpu_count

    return _count_from("GADRAY_CPUS", least=1) or cpu_count()


def asked_gpus() -> int | None:
    """Return GADRAY_GPUS, or None to let Ray count the GPUs."""
    return _count_from("GADRAY_GPUS", least=0)


def _count_from(variable: str, least: int) -> int | None:
    text = os.environ.get(variable, "").strip()
    if text and not (text.isdecimal() and int(text) >= least):
        raise InputError(f"{variable} is {text!r}. Set it to a whole number from {least}, or unset it.")
    return int(text) if text else None
