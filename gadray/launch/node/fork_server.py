"""The fork server: it imports the libraries once for a whole node, and forks Ray's workers from itself.

A new interpreter spends seconds on imports, and a run starts new workers for each stage. Ray has no fork server
of its own. Where this one declines or has died, `fork_client` starts the worker in Ray's usual way.
"""

import gc
import json
import os
import runpy
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from gadray.launch import ray_internals
from gadray.launch.node import fork_client

# Nothing that can use a GPU: a worker learns which one is its own only after the fork.
_PRELOADED = (
    "ray.data",
    "gadray.pipeline.ray_data",
    "gadray.pipeline.prepare.worker",
    "gadray.features.kernels.pli",
    "sklearn.decomposition",
    "gadray.pipeline.search.worker",
)


def start(folder: Path, home: str, preload: Sequence[str]) -> str | None:
    """Start the server, and return the script with which Ray is to start its workers.

    Return None where workers cannot be forked.
    """
    if not ray_internals.can_fork_workers():
        return None
    # Only its owner can enter the folder. Requests wait at the socket until the imports are done.
    path = os.environ[fork_client.SOCKET_VARIABLE] = str(folder / "fork")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(path)
        listener.listen(socket.SOMAXCONN)
        command = [sys.executable, "-P", "-m", __name__, *preload]
        subprocess.Popen(command, stdin=listener.fileno(), env={**os.environ, "HOME": home})
    return fork_client.__file__


def _preload() -> None:
    gc.disable()
    for name in (*_PRELOADED, *sys.argv[1:]):
        import_module(name)
    gc.freeze()  # A collection would write to the pages that the workers share.
    gc.enable()


def _fork_on_request() -> socket.socket:
    """Fork once for each client. Only the children return, each with the connection to its client."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with socket.socket(fileno=os.dup(0)) as listener, Path(os.devnull).open() as nothing:
        os.dup2(nothing.fileno(), 0)
        while True:
            client, _ = listener.accept()
            if os.fork() == 0:
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return client
            client.close()


def _become_worker(client: socket.socket) -> None:
    import numpy as np

    with client.makefile() as stream:
        request = json.loads(stream.readline())
    command = ray_internals.parse_worker_command(request["arguments"])
    if not command.can_fork:
        return
    sys.argv = command.arguments
    os.setpgid(0, request["group"])  # Ray ends a worker by its process group.
    os.environ.update(request["variables"] | command.variables)
    ray_internals.reload_token()
    np.random.seed()
    with suppress(OSError):  # As Ray does to its client: when memory runs out, workers go first.
        Path("/proc/self/oom_score_adj").write_text("1000")
    client.sendall(b"!")
    runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    _preload()
    _become_worker(_fork_on_request())
