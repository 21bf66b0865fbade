"""What a run will do, in a few lines."""

from collections import Counter
from collections.abc import Sequence

from gadray.cohort.entries import Entry
from gadray.features.cycles import short_window_notes
from gadray.pipeline.permutations import shares_permutations
from gadray.pipeline.plan.feature_arrays import required_arrays, values_per_second
from gadray.pipeline.plan.run_plan import Plan
from gadray.pipeline.search.tasks import outer_folds
from gadray.printing import disk_size
from gadray.validation.model_spec import make_model_spec, model_entries

_LONG_RUN_FITS = 1500


def describe(plan: Plan, entries: Sequence[Entry], seconds: float | None, header_notes: Sequence[str]) -> str:
    """Return the plan's summary, from the entries whose headers were checked and their total length if known."""
    job = plan.job
    usable = [entry for entry in entries if entry.reason is None]
    subjects = {entry.subject: entry for entry in usable}
    counts = Counter(entry.target for entry in (usable if job.per_recording else subjects.values()))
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
    if plan.external:
        sizes = (f"{name} ({len(own.cohort.usable)} recordings)" for name, own in plan.external.items())
        lines["external"] = ", ".join(sizes)
    if job.target:
        groups = {entry.columns.get(job.evaluation.group_by or "") for entry in subjects.values()}
        folds = len(outer_folds(job, len(subjects), len(groups)))
        specs = [make_model_spec(job, entry) for entry in model_entries(job) for _ in job.windows_of(entry)]
        fits = folds * sum(spec.fits for spec in specs)
        lines["models"] = ", ".join(entry.label for entry in model_entries(job))
        lines["fits"] = f"{fits:,} in {folds * len(specs):,} searches"
        if any(spec.select and spec.select.method == "joint" for spec in specs):
            lines["fits"] += ", and those of joint selection"
        if job.evaluation.permutations and shares_permutations(job):
            lines["fits"] += f", and {job.evaluation.permutations:,} permutations that share their work"
        if fits >= _LONG_RUN_FITS and not job.quick:
            lines["fits"] += ". This is a long run: --quick tries the job in minutes"
    lines["disk"] = "depends on the recordings' length"
    if seconds is not None:
        lines["disk"] = f"about {disk_size(_stored_bytes(plan, seconds, len(usable)))}"
    notes = [*plan.cohort.notes, *header_notes, *short_window_notes(job)]
    return "\n".join([*(f"{name:8} {text}" for name, text in lines.items()), *notes])


def _stored_bytes(plan: Plan, seconds: float, recordings: int) -> float:
    """Return the size of the clean signals and feature arrays of recordings that last `seconds` in all."""
    job, each_s = plan.job, max(seconds / max(recordings, 1), 1)
    arrays = [(spec, length) for spec, lengths in required_arrays(job).items() for length in lengths]
    per_second = sum(values_per_second(job, spec, length, each_s) for spec, length in arrays)
    return 4 * seconds * (len(job.data.channels) * job.preprocess.rate + per_second)
