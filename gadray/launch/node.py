"""One Ray node, in a process that lives as long as its standard input is open.

The driver holds the other end of that pipe, directly or through srun. However the driver ends, even by
kill -9, the node then ends its processes and removes its files. It touches no other Ray on the machine.
"""

import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import psutil

from gadray.errors import RunError
from gadray.launch import environment, fork_server
from gadray.variables import assign

LOOPBACK = "127.0.0.1"
FROM_SLURM = -1
_MARK = "gadray node: "
_LONGEST_FOLDER = 36  # Ray puts sockets under it, and their paths may have 103 bytes on macOS.
_START_S = 300
_STOP_S = 20
_HEAD_CONFIG: dict[str, Any] = {
    "enable_metrics_collection": False,
    # Connecting would wait for these workers, and so for the fork server's imports.
    "enable_worker_prestart": False,
    "prestart_worker_first_driver": False,
    "worker_register_timeout_seconds": _START_S,
}


@dataclass(frozen=True)
class NodeSettings:
    cpus: int
    gpus: int | None = None
    """None counts those that the node can see. FROM_SLURM takes those that SLURM gave it."""
    memory_bytes: int | None = None
    ip: str = LOOPBACK
    """A head's address. Any other node uses the one from which it reaches the head."""
    head: str | None = None
    """HOST:PORT of the head to join. None makes this node the head."""
    token: str | None = field(default=None, repr=False)
    """The head's token. A head makes its own."""


@dataclass(frozen=True)
class Started:
    address: str
    folder: str

    @property
    def token_file(self) -> Path:
        return Path(self.folder, "token")


class NodeProcess:
    """The driver's end of a node."""

    def __init__(self, settings: NodeSettings, through: Sequence[str] = (), name: str = "this machine") -> None:
        self.name = name
        self.process = subprocess.Popen(
            # -P: a file such as random.py in the working directory must not replace the module.
            [*through, sys.executable, "-P", "-m", "gadray.launch.node"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={**os.environ, "PYTHONPATH": _module_path()},
            text=True,
            errors="replace",
            start_new_session=True,  # Ctrl-C is for the driver, which then stops the node in good order.
        )
        assert self.process.stdin
        with suppress(BrokenPipeError):
            # Not among the arguments, where every user of the machine could read the token.
            print(json.dumps(asdict(settings)), file=self.process.stdin, flush=True)

    def wait_until_started(self) -> Started:
        assert self.process.stdout
        output = []
        deadline = threading.Timer(_START_S, self.process.terminate)
        deadline.start()
        try:
            for line in self.process.stdout:
                if _MARK in line:
                    # A pipe that nobody reads would block the node once it is full.
                    threading.Thread(target=self._discard_output, daemon=True).start()
                    return Started(**json.loads(line.partition(_MARK)[2]))
                output.append(line)
        finally:
            deadline.cancel()
        last_words = "".join(output[-8:]).rstrip() or f"none, in at most {_START_S} s"
        raise RunError(f"Ray did not start on {self.name}. Its last words: {last_words}")

    def _discard_output(self) -> None:
        assert self.process.stdout
        with self.process.stdout as output:
            output.read()

    def ask_to_stop(self) -> None:
        assert self.process.stdin
        with suppress(OSError):
            self.process.stdin.write("\n")  # Closing is not enough if a forked child shares the pipe.
        with suppress(OSError):
            self.process.stdin.close()

    def stop(self) -> None:
        if self.process.stdin and not self.process.stdin.closed:
            self.ask_to_stop()
        try:
            self.process.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            self.process.terminate()


@contextmanager
def watching(nodes: Sequence[NodeProcess], on_loss: Callable[[], None] | None) -> Iterator[None]:
    """Another thread calls `on_loss` if all these nodes end before the block does."""
    left = threading.Event()

    def watch() -> None:
        for node in nodes:
            node.process.wait()
        if on_loss and not left.is_set():
            on_loss()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        left.set()


def address_towards(host: str) -> str:
    """This machine's address on the route to `host`. Connecting a UDP socket sends nothing."""
    family, kind, _, _, target = socket.getaddrinfo(host, 9, socket.AF_INET, socket.SOCK_DGRAM)[0]
    with socket.socket(family, kind) as probe:
        probe.connect(target)
        return probe.getsockname()[0]


def _module_path() -> str:
    """Lets nodes and workers find this gadray when it runs from a checkout without being installed."""
    root = Path(__file__).parents[2]
    checkout = [str(root)] if (root / "pyproject.toml").is_file() else []
    return os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), *checkout]))


@contextmanager
def _private_folder() -> Iterator[Path]:
    short = os.name != "posix" or len(os.fsencode(tempfile.gettempdir())) + len("/gadray-12345678") <= _LONGEST_FOLDER
    folder = Path(tempfile.mkdtemp(prefix="gadray-", dir=None if short else "/tmp"))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _start_ray(settings: NodeSettings, folder: Path) -> Any:
    token_file = folder / "token"
    token_file.touch(mode=0o600)
    token_file.write_text(settings.token or secrets.token_hex(32))
    # A head without this file in its home asks the cloud metadata addresses who hosts it.
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    real_home = str(Path.home())
    assign(
        {
            **environment.WORKER,
            **environment.OWN_CLUSTER,
            "HOME": str(folder),
            "RAY_AUTH_TOKEN_PATH": str(token_file),
        }
    )
    worker_script = fork_server.start(folder, real_home)
    # Ray takes this to mean that ray[default] is absent, and leaves out the agent's HTTP and metrics servers.
    sys.modules["ray.dashboard.optional_deps"] = None  # type: ignore[assignment]

    # `ray start` has no way to leave out the dashboard's process and the Ray Client's port.
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    class NodeWithoutDashboard(Node):
        def start_api_server(self, **_: Any) -> None:
            pass

    object_store = settings.memory_bytes and max(settings.memory_bytes // 5, 80 * 2**20)
    parameters = RayParams(
        gcs_address=settings.head,
        node_ip_address=address_towards(settings.head.rpartition(":")[0]) if settings.head else settings.ip,
        num_cpus=settings.cpus,
        num_gpus=_slurm_gpus() if settings.gpus == FROM_SLURM else settings.gpus,
        resources={"TPU": 0},  # Counting TPUs asks Google's metadata server.
        memory=settings.memory_bytes and settings.memory_bytes * 4 // 5,
        object_store_memory=object_store,
        temp_dir=str(folder),
        env_vars={"HOME": real_home},  # For the workers, which need ~/.aws and their caches.
        include_dashboard=False,
        include_log_monitor=False,  # type: ignore[arg-type]
        no_monitor=True,
        setup_worker_path=worker_script,
        _system_config={} if settings.head else _HEAD_CONFIG,
    )
    # Ports are left at 0, so the kernel picks free ones and two jobs can share a machine.
    return NodeWithoutDashboard(parameters, head=not settings.head, shutdown_at_exit=False, spawn_reaper=True)


def _slurm_gpus() -> int:
    """Unless the site fences them off, a job also sees the GPUs of other jobs."""
    listed = os.environ.get("SLURM_STEP_GPUS") or os.environ.get("SLURM_JOB_GPUS")
    return int(os.environ.get("SLURM_GPUS_ON_NODE") or (len(listed.split(",")) if listed else 0))


def _end_descendants() -> None:
    """Nothing of Ray's is worth saving, and a worker in the middle of a fit would not stop when asked."""
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            child.suspend()  # So that it starts no worker while they are being listed.
    descendants = psutil.Process().children(recursive=True)
    for process in descendants:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(psutil.Process().children(), timeout=5)


def _serve() -> None:
    settings = NodeSettings(**json.loads(sys.stdin.readline()))
    parent = os.getppid()
    stop = threading.Event()

    def wait_for_driver() -> None:
        os.read(sys.stdin.fileno(), 1)
        stop.set()

    threading.Thread(target=wait_for_driver, daemon=True).start()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with _private_folder() as folder:
        try:
            node = _start_ray(settings, folder)
            print(_MARK + json.dumps(asdict(Started(node.address, str(folder)))), flush=True)
            while not (stop.wait(0.5) or node.dead_processes() or os.getppid() != parent):
                pass
        except Exception as error:
            sys.exit(f"{type(error).__name__}: {error}")
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            _end_descendants()


if __name__ == "__main__":
    _serve()
