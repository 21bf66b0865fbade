"""`python -m benchmarks [NAME...]` prints the figures of docs/performance.md, beside the project's targets."""

import importlib
import sys

NAMES = ("kernels", "prepare", "nets", "boosters", "workers", "read_ahead", "race", "text", "heavy_jobs")


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def measured(name):
    rows = importlib.import_module(f"benchmarks.{name}").measure()
    print(*rows, sep="\n", file=sys.stderr, flush=True)
    return rows


rows = [row for name in sys.argv[1:] or NAMES for row in measured(name)]
print("| Work | Against | gadray | Peer | Ratio | Target |\n|---|---|---|---|---|---|")
for row in rows:
    target = f"{row.target:g}x" + (", missed" if row.ratio < row.target else "")
    print(
        f"| {row.work} | {row.peer} | {duration(row.ours_s)} | {duration(row.peer_s)} | {row.ratio:.3g}x | {target} |"
    )
print(*(f"\n{row.work}: {row.profile}" for row in rows if row.profile), sep="")
