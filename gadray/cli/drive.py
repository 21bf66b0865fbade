"""What a batch script or a Ray job runs: `python -m gadray.cli.drive STORE RUN SUBMISSION VERSION`."""

import sys

from gadray.errors import GadrayError
from gadray.launch.driver import drive_submitted
from gadray.printing import printable_lines
from gadray.process_settings import tune_garbage_collector


def _drive(location: str, run: str, submission: str, version: str) -> None:
    tune_garbage_collector()
    with drive_submitted(location, run, submission, version):
        from gadray.report.closing import left_out, save_report
        from gadray.store.reader import Store

        store = Store(location)
        print(left_out(store, run), file=sys.stderr)
        print(f"The run {run} is finished. Report: {save_report(store, run, refresh=True)}", file=sys.stderr)


if __name__ == "__main__":
    try:
        _drive(*sys.argv[1:])
    except GadrayError as error:
        print(printable_lines(f"Error: {error}"), file=sys.stderr)
        sys.exit(error.exit_status)
