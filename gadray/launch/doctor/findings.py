"""What the doctor finds, and how findings travel through a job's output."""

import json
from dataclasses import asdict, dataclass
from typing import Literal

_MARK = "gadray doctor: "


@dataclass(frozen=True)
class Finding:
    status: Literal["ok", "warning", "failed"]
    where: str
    """A node, one of its GPUs, or the cluster."""
    subject: str
    text: str
    """What was found and, unless it is ok, how to fix it."""


def to_line(findings: list[Finding]) -> str:
    return _MARK + json.dumps([asdict(finding) for finding in findings])


def from_output(output: str) -> list[Finding] | None:
    """Return the findings that a job printed, or None if it did not get that far."""
    lines = [line for line in output.split("\n")[:-1] if line.startswith(_MARK)]
    return [Finding(**fields) for fields in json.loads(lines[-1].removeprefix(_MARK))] if lines else None
