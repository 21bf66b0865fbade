"""The Ray Jobs API.

This speaks its REST interface, because Ray's own client has no time-outs and lets RAY_ADDRESS replace the
address that it is given.
"""

import shlex
import sys
from http import HTTPStatus
from typing import Any

from gadray.errors import GadrayError, InputError, RunError
from gadray.launch import tokens
from gadray.launch.remote_command import driver_arguments
from gadray.store.control import Control

_TIMEOUTS_S = (10, 60)
FORGOTTEN = "FORGOTTEN"
"""The cluster was restarted, or the job deleted."""

# This very interpreter if the head has it, as on a shared file system, and otherwise the image's.
_ENTRY_POINT = (
    'for python in {python} python python3; do "$python" -c "import gadray" 2>/dev/null && '
    'exec "$python" {arguments}; done; '
    "echo 'Error: gadray is not installed on the head of this cluster. Install it on every node.'; exit 2"
)


def job_id(run: str, submission: str) -> str:
    return f"gadray-{run}-{submission}"


def submit_job(url: str, control: Control, submission: str) -> None:
    arguments = shlex.join(driver_arguments(control, submission))
    request = {
        "entrypoint": _ENTRY_POINT.format(python=shlex.quote(sys.executable), arguments=arguments),
        "submission_id": job_id(control.run, submission),
    }
    if _request("POST", url, "", request) is None:
        raise InputError(f"{url}: is not a Ray Jobs API. Give the address of Ray's dashboard, usually port 8265.")


def job_state(url: str, job: str) -> str | None:
    """Ray's word for it, such as RUNNING. None if the cluster cannot be asked from here."""
    try:
        return (_request("GET", url, job) or {}).get("status", FORGOTTEN)
    except GadrayError:
        return None


def has_ended(state: str) -> bool:
    return state not in ("PENDING", "RUNNING")


def job_output(url: str, job: str) -> str | None:
    try:
        return (_request("GET", url, f"{job}/logs") or {}).get("logs")
    except GadrayError:
        return None


def cancel(url: str, job: str) -> None:
    _request("POST", url, f"{job}/stop")


def _request(method: str, url: str, path: str, body: dict[str, str] | None = None) -> dict[str, Any] | None:
    """None if there is no such thing."""
    import requests

    token = tokens.find_token()

    def authorise(request: requests.PreparedRequest) -> requests.PreparedRequest:
        if token:
            request.headers["Authorization"] = f"Bearer {token}"
        return request

    try:
        answer = requests.request(method, f"{url}/api/jobs/{path}", json=body, auth=authorise, timeout=_TIMEOUTS_S)
    except requests.RequestException as error:
        raise InputError(
            f"{url}: no Ray Jobs API answers there ({type(error).__name__}). Check that the cluster is up, "
            "and that its dashboard's port, usually 8265, is forwarded to this address."
        ) from error
    if answer.status_code in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        cause = "the token is wrong" if token else "it has no token"
        raise InputError(f"{url}: the cluster refused this client, because {cause}. {tokens.FIX}")
    if answer.status_code in (HTTPStatus.NOT_FOUND, HTTPStatus.METHOD_NOT_ALLOWED):
        return None
    try:
        answer.raise_for_status()
        return dict(answer.json())
    except (requests.RequestException, TypeError, ValueError) as error:
        raise RunError(
            f"{url}: the Ray Jobs API answered {answer.status_code}: {answer.text[-300:].strip()}"
        ) from error
