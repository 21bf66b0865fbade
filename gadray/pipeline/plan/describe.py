"""What a run will do, in a few lines."""

import math
from collections import Counter
from collections.abc import Sequence

from gadray.cohort.entries import Entry
from gadray.features.cycles import few_cycles_notes
from gadray.features.protocol import axis_labels
from gadray.features.registry import make_feature
from gadray.pipeline.plan.feature_arrays import required_arrays
from gadray.pipeline.plan.run_plan import Plan
from gadray.pipeline.search.tasks import outer_folds
from gadray.store.recordings import EPOCHS
from gadray.validation.model_spec import make_model_spec, model_entries

_LONG_RUN_FITS = 1500


def describe(plan: Plan, entries: Sequence[Entry], seconds: float | None) -> str:
    """Return the plan's summary, from the entries whose headers were checked and their total length if known."""
    job = plan.job
    usable = [entry for entry in entries if entry.reason is None]
    subjects = {entry.subject: entry for entry in usable}
    counts = Counter(entry.target for entry in subjects.values())
    classes = ", ".join(f"{counts[name]} {name}" for name in plan.cohort.classes)
    cohort = f"{len(usable)} {'simulated ' * plan.cohort.simulated}recordings of {len(subjects)} subjects"
    lines = {
        "run": plan.run_id + " (quick: a smoke test, not a result)" * job.quick,
        "store": job.store,
        "cohort": cohort + f" ({classes})" * bool(classes),
        "windows": f"{', '.join(f'{length:g}' for length in job.windows.seconds)} s",
    }
    if len(usable) < len(entries):
        lines["cohort"] += f"; {len(entries) - len(usable)} left out"
    if job.target:
        groups = {entry.columns.get(job.evaluation.group_by or "") for entry in subjects.values()}
        folds = len(outer_folds(job, len(subjects), len(groups)))
        specs = [make_model_spec(job, entry) for entry in model_entries(job) for _ in job.windows_of(entry)]
        fits = folds * sum(spec.fits for spec in specs)
        lines["models"] = ", ".join(entry.label for entry in model_entries(job))
        lines["fits"] = f"{fits:,} in {folds * len(specs):,} searches"
        if any(spec.select and spec.select.method == "joint" for spec in specs):
            lines["fits"] += ", and those of joint selection"
        if fits >= _LONG_RUN_FITS and not job.quick:
            lines["fits"] += ". This is a long run: --quick tries the job in minutes"
    lines["disk"] = "depends on the recordings' length" if seconds is None else _size(_bytes_per_second(plan) * seconds)
    notes = [*plan.cohort.notes, *few_cycles_notes(job.windows.seconds, job.bands)]
    return "\n".join([*(f"{name:8} {text}" for name, text in lines.items()), *notes])


def _bytes_per_second(plan: Plan) -> float:
    job = plan.job
    signal = len(job.data.channels) * job.preprocess.rate
    values = signal
    for kind, lengths in required_arrays(job).items():
        for length in lengths:
            if kind.name == EPOCHS:
                per_band = signal * length
            else:
                per_band = math.prod(len(axis_labels(a, job.data.channels)) for a in make_feature(kind.feature).axes)
            values += per_band * len(kind.bands) / (length * (1 - job.windows.overlap))
    return 4 * values


def _size(size: float) -> str:
    return f"about {size / 1e9:.1f} GB" if size >= 1e9 else f"about {math.ceil(size / 1e6)} MB"
