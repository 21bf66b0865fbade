"""Submits each paper's runs, and writes docs/papers.md. Stop it at any time: it resumes from the stores."""

import argparse
import subprocess
import sys
from pathlib import Path

from benchmarks.papers.runs import PAPERS, STORES, overrides

ROOT = Path(__file__).parents[2]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the real cohorts")
    parser.add_argument("runs", nargs="*", help="only these runs, such as luo_shuffled, and no page")
    parser.add_argument("--stores", type=Path, default=STORES)
    given = parser.parse_args()
    given.stores.mkdir(parents=True, exist_ok=True)
    stores = {paper.name: given.stores / f"{paper.name.lower()}.zarr" for paper in PAPERS}
    for paper in PAPERS:
        for name, (job, settings) in paper.runs().items():
            if name in given.runs or not given.runs:
                places = ["--data", given.data / paper.cohort, "--store", stores[paper.name]]
                changes = [part for change in overrides(name, settings) for part in ("--set", change)]
                subprocess.run([sys.executable, "-m", "gadray", "submit", job, *places, *changes], check=True)
    if not given.runs:
        from benchmarks.papers.page import page

        (ROOT / "docs/papers.md").write_text(page(stores), encoding="utf-8")


if __name__ == "__main__":
    main()
