"""The driver's end of a node: it starts `gadray.launch.node`, watches it and stops it."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

from gadray.errors import RunError
from gadray.launch.node import MARK, START_S, NodeSettings, Started

_STOP_S = 20


class NodeProcess:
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
        deadline = threading.Timer(START_S, self.process.terminate)
        deadline.start()
        try:
            for line in self.process.stdout:
                if MARK in line:
                    # A pipe that nobody reads would block the node once it is full.
                    threading.Thread(target=self._discard_output, daemon=True).start()
                    return Started(**json.loads(line.partition(MARK)[2]))
                output.append(line)
        finally:
            deadline.cancel()
        last_words = "".join(output[-8:]).rstrip() or f"none, in at most {START_S} s"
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


def _module_path() -> str:
    """Lets nodes and workers find this gadray when it runs from a checkout without being installed."""
    root = Path(__file__).parents[2]
    checkout = [str(root)] if (root / "pyproject.toml").is_file() else []
    return os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), *checkout]))
