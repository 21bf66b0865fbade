"""The back end for a running Ray of which this machine is a node."""

import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from gadray.errors import InputError
from gadray.launch import environment, ray_internals
from gadray.launch.connection import TOKEN_FIX, connected, find_token

_CONNECT_S = 10
_VERSION_FIX = (
    "Install the cluster's version of Python and of Ray here: pip install 'ray[default]==VERSION'. "
    f"gadray works with Ray {', '.join(ray_internals.SUPPORTED_RELEASES)}."
)


@contextmanager
def attached(address: str) -> Iterator[None]:
    """Connect to the Ray at HOST:PORT. Common mistakes are checked first, since Ray would retry each for minutes."""
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_S).close()
    except (OSError, OverflowError, UnicodeError) as error:
        raise InputError(
            f"{address}: no Ray answers there ({error}). Give the address that `ray start --head` printed."
        ) from error
    from ray.exceptions import AuthenticationError

    use_jobs_api = f"or submit through its Jobs API, usually with --cluster http://{host}:8265."
    if not ray_internals.node_runs_here():
        raise InputError(f"{address}: this machine is no node of that cluster. Run gadray on one, {use_jobs_api}")
    mode = os.environ.get("RAY_AUTH_MODE") or ("token" if find_token() else "disabled")
    with ExitStack() as undo:
        try:
            undo.enter_context(
                connected(address, {"RAY_AUTH_MODE": mode}, runtime_env={"env_vars": environment.WORKER})
            )
        except (AuthenticationError, ConnectionError) as error:
            # Older releases keep only the text of that error.
            if isinstance(error, AuthenticationError) or "InvalidAuthToken" in str(error.__cause__):
                raise InputError(f"{address}: the cluster refused this client. {TOKEN_FIX}") from error
            raise InputError(f"{address}: cannot be joined ({error}). Check the address, {use_jobs_api}") from error
        except RuntimeError as error:  # Another version of Ray or Python, which the message names.
            raise InputError(f"{address}: {str(error).strip()}\n{_VERSION_FIX}") from error
        yield
