"""What the doctor's batch job or Ray job runs: `python -m gadray.launch.doctor BACKEND FOLDER VERSION`."""

import os
import sys

from gadray.launch.doctor.cluster import examine_from_here
from gadray.launch.doctor.findings import Finding, to_line
from gadray.version import __version__

if __name__ == "__main__":
    backend, folder, version = sys.argv[1:]
    if version == __version__:
        findings = examine_from_here(backend, os.environ.get("RAY_ADDRESS"), folder)
    else:
        text = f"gadray is {__version__} there and {version} where you submit. Install one version in both places."
        findings = [Finding("failed", "cluster", "versions", text)]
    print(f"\n{to_line(findings)}", flush=True)
