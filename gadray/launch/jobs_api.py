"""The back end for the Ray Jobs API.

It uses the REST interface, because Ray's own client has no time-outs and lets RAY_ADDRESS replace the
address that it is given.
"""

import shlex
import sys
from http import HTTPStatus
from typing import Any

from gadray.errors import GadrayError, InputError, RunError
from gadray.launch.connection import TOKEN_FIX, find_token

_TIMEOUTS_S = (10, 60)
FORGOTTEN = "FORGOTTEN"
"""The state of a job that the API no longer knows: the cluster was restarted, or the job deleted."""

# Use the submitting interpreter if the head has it, as on a shared file system, and otherwise the image's.
_ENTRY_POINT = (
    'for python in {python} python python3; do "$python" -c "import gadray" 2>/dev/null && '
    'exec "$python" {arguments}; done; '
    "echo 'Error: gadray is not installed on the head of this cluster. Install it on every node.'; exit 2"
)


def job_id(run: str, submission: str) -> str:
    return f"gadray-{run}-{submission}"


def submit_job(url: str, job: str, arguments: list[str]) -> None:
    """Start `python ARGUMENTS` on the cluster's head, under the id `job`."""
    request = {
        "entrypoint": _ENTRY_POINT.format(python=shlex.quote(sys.executable), arguments=shlex.join(arguments)),
        "submission_id": job,
    }
    if _request("POST", url, "", request) is None:
        raise InputError(f"{url}: is not a Ray Jobs API. Give the address of Ray's dashboard, usually port 8265.")


def job_state(url: str, job: str) -> str | None:
    """Return Ray's state of the job, such as RUNNING, or None if the cluster cannot be reached from here."""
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
    """Return the API's JSON answer, or None if the path does not exist."""
    import requests

    token = find_token()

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
        raise InputError(f"{url}: the cluster refused this client, because {cause}. {TOKEN_FIX}")
    if answer.status_code in (HTTPStatus.NOT_FOUND, HTTPStatus.METHOD_NOT_ALLOWED):
        return None
    try:
        answer.raise_for_status()
        return dict(answer.json())
    except (requests.RequestException, TypeError, ValueError) as error:
        raise RunError(
            f"{url}: the Ray Jobs API answered {answer.status_code}: {answer.text[-300:].strip()}"
        ) from error
