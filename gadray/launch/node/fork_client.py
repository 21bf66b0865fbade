"""The script that Ray runs to start a worker. It asks the fork server for one, and waits until that worker ends.

To start quickly, it imports only a little of the standard library.
"""

import json
import os
import socket
import sys
from contextlib import suppress

SOCKET_VARIABLE = "GADRAY_FORK_SOCKET"


def _ask_for_a_fork() -> bool:
    request = {"arguments": sys.argv[1:], "variables": dict(os.environ), "group": os.getpgrp()}
    with socket.socket(socket.AF_UNIX) as server, suppress(OSError):
        server.connect(os.environ[SOCKET_VARIABLE])
        server.sendall(json.dumps(request).encode() + b"\n")
        if server.recv(1):
            with suppress(OSError):
                server.recv(1)
            return True
    return False


if __name__ == "__main__" and not _ask_for_a_fork():
    from gadray.launch.ray_internals import WORKER_SETUP_MODULE

    os.execv(sys.executable, [sys.executable, "-P", "-m", WORKER_SETUP_MODULE, *sys.argv[1:]])
