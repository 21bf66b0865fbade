"""The last steps of a finished run: list the excluded recordings, and save the report in the store."""

from gadray.printing import printable_lines
from gadray.store.files import Files
from gadray.store.reader import Store


def left_out(store: Store, run: str) -> str:
    """Return text that counts the recordings used, and names each excluded one with the reason."""
    if variants := store.info(run).variants:
        return "\n".join(dict.fromkeys(line for each in variants for line in left_out(store, each).splitlines()))
    recordings = store.recordings(run)
    unused = recordings[recordings["status"] != "ok"]
    lines = [f"  {row.recording} ({row.status}): {row.reason}" for row in unused.itertuples()]
    return printable_lines(
        "\n".join([f"Used {len(recordings) - len(unused)} of {len(recordings)} recordings.", *lines])
    )


def save_report(store: Store, run: str, refresh: bool) -> str:
    """Write the run's HTML report into the store and return its path. An existing one is kept unless `refresh`."""
    files, name = Files(store.path), f"{run}.html"
    for variant in store.info(run).variants:
        save_report(store, variant, refresh=False)
    if refresh or name not in files.names("reports"):
        from gadray.report.page import build_report

        files.write(f"reports/{name}", build_report(store, run).html.encode(errors="replace"))
    return files.locate(f"reports/{name}")
