"""What `submit` says and writes when a run has ended."""

import pandas as pd

from gadray.printing import printable_lines
from gadray.store.files import Files
from gadray.store.reader import Store


def left_out(recordings: pd.DataFrame) -> str:
    """Names every recording that was not used, with its reason."""
    unused = recordings[recordings["status"] != "ok"]
    lines = [f"  {row.recording} ({row.status}): {row.reason}" for row in unused.itertuples()]
    return printable_lines(
        "\n".join([f"Used {len(recordings) - len(unused)} of {len(recordings)} recordings.", *lines])
    )


def save_report(store: Store, run: str, refresh: bool) -> str:
    """Writes the run's report into the store, unless it is there and current. Returns its path."""
    files, name = Files(store.path), f"{run}.html"
    if refresh or name not in files.names("reports"):
        from gadray.report.page import build_report

        files.write(f"reports/{name}", build_report(store, run).html.encode())
    return files.locate(f"reports/{name}")
