"""Prepares the external cohorts, and refuses a signal that the main cohort holds too."""

import pandas as pd

from gadray.cohort.names import first_few
from gadray.errors import InputError
from gadray.pipeline.plan.external import check_testable, in_external
from gadray.pipeline.plan.feature_arrays import RequiredArrays
from gadray.pipeline.plan.run_plan import Plan
from gadray.pipeline.prepare.inclusion import include_recordings
from gadray.pipeline.prepare.stage import Failure, prepare
from gadray.pipeline.progress import Progress
from gadray.preprocess.fingerprint import find_overlaps
from gadray.store.files import Files
from gadray.store.recordings import StoredRecording


def prepare_external(
    plan: Plan, required: RequiredArrays, main: pd.DataFrame, progress: Progress
) -> tuple[dict[str, pd.DataFrame], dict[str, Failure]]:
    """Return the tables external_recordings and external_packs, and the failures. `main` is the recordings table."""
    files, main = Files(plan.job.store), main[main["status"] == "ok"]
    recordings, packs = [], []
    failures: dict[str, Failure] = {}
    for name, own in plan.external.items():
        progress.say(f"The external cohort {name}:")
        failures |= prepare(own, required, progress)
        included = include_recordings(own, required, failures)
        table = included.tables["recordings"]
        with in_external(name):
            check_testable(own.job, included.entries)
            _refuse_shared_signals(files, main, table[table["status"] == "ok"])
        recordings.append(table.assign(cohort=name))
        packs.append(included.tables["packs"].assign(cohort=name))
    parts = {"external_recordings": recordings, "external_packs": packs}
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items() if tables}, failures


def _refuse_shared_signals(files: Files, main: pd.DataFrame, external: pd.DataFrame) -> None:
    """Copies are found by the signal's hash, and crops and re-exports by its fingerprint."""
    names = [*main["recording"], *external["recording"]]
    stored = [StoredRecording(files, key) for key in (*main["key"], *external["key"])]
    hashes = files.map(lambda recording: recording.facts()["signal_hash"], stored)
    fingerprints = files.map(StoredRecording.read_fingerprint, stored)
    overlaps = find_overlaps({str(number): fingerprint for number, fingerprint in enumerate(fingerprints)})
    pairs = {tuple(sorted((int(found.first), int(found.second)))) for found in overlaps}
    pairs |= {(hashes.index(content), number) for number, content in enumerate(hashes)}
    if shared := [
        f"{names[second]} with {names[first]}" for first, second in sorted(pairs) if first < len(main) <= second
    ]:
        raise InputError(
            f"its recordings share signal with the main cohort's ({first_few(shared)}), so they are no external test. "
            "Leave them out of one cohort."
        )
