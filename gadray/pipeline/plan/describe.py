"""What a run will do, in a few lines."""

from collections import Counter
from collections.abc import Sequence

from gadray.cohort.entries import Entry
from gadray.cohort.sufficiency import family_sizes
from gadray.features.registry import short_window_notes
from gadray.job.schema import BASELINE, Job
from gadray.pipeline.plan.feature_arrays import required_arrays, values_per_second
from gadray.pipeline.plan.memory import describe_memory
from gadray.pipeline.plan.run_plan import Plan
from gadray.printing import disk_size, listed
from gadray.validation.evaluation import outer_folds
from gadray.validation.model_spec import make_model_spec, model_entries
from gadray.validation.permutation_test import shares_permutations

_LONG_RUN_FITS = 1500


_Checked = tuple[Sequence[Entry], float | None, Sequence[str]]
"""The entries whose headers were checked, their total length if known, and notes on the headers."""


def describe(plan: Plan, entries: Sequence[Entry], seconds: float | None, header_notes: Sequence[str]) -> str:
    return _text(*_lines_and_notes(plan, entries, seconds, header_notes))


def describe_variants(plan: Plan, checked: Sequence[_Checked]) -> str:
    """Return the summary of a job with `vary`: the first variant's, with the counts of all, and everybody's notes."""
    each = [_lines_and_notes(variant, *own) for variant, own in zip(plan.variants, checked, strict=True)]
    grid = " x ".join(f"{key} ({len(values)})" for key, values in plan.job.vary.items())
    fits = sum(
        _fits(variant.job, entries)[0].total() for variant, (entries, *_) in zip(plan.variants, checked, strict=True)
    )
    first = each[0][0]
    lines = {"run": first.pop("run").replace(plan.variants[0].run_id, plan.run_id)}
    lines["variants"] = f"{len(each)}: {grid}, with {fits:,} fits in all"
    for name, text in first.items():
        differs = any(own.get(name) != text for own, _ in each)
        lines[name] = text + (" (the first variant)" if differs else " (each variant)" * (name in ("fits", "disk")))
    return _text(lines, [note for _, notes in each for note in notes])


def _text(lines: dict[str, str], notes: Sequence[str]) -> str:
    return "\n".join([*(f"{name:8} {text}" for name, text in lines.items()), *dict.fromkeys(notes)])


def _lines_and_notes(
    plan: Plan, entries: Sequence[Entry], seconds: float | None, header_notes: Sequence[str]
) -> tuple[dict[str, str], list[str]]:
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
    if job.within:
        lines["within"] = f"{job.within.use}: {', '.join(job.within.used_levels)}"
    if job.target:
        lines |= _work(job, entries)
    lines["memory"] = describe_memory(plan)
    lines["disk"] = "depends on the recordings' length"
    if seconds is not None:
        lines["disk"] = f"about {disk_size(_stored_bytes(plan, seconds, len(usable)))}"
    return lines, [*plan.cohort.notes, *header_notes, *short_window_notes(job)]


def _fits(job: Job, entries: Sequence[Entry]) -> tuple[Counter[str], Counter[str], int]:
    """Return each model's fits, those of them that are on permuted labels, and the number of searches."""
    usable = [entry for entry in entries if entry.reason is None]
    subjects = len(family_sizes(job, usable))
    groups = len({entry.columns.get(job.evaluation.group_by or "") for entry in usable})
    fits, permuted, searches = Counter[str](), Counter[str](), 0
    for entry in model_entries(job):
        folds, each = (
            outer_folds(job, entry, subjects, groups) * len(job.windows_of(entry)),
            make_model_spec(job, entry).fits,
        )
        fits[entry.label], searches = len(folds) * each, searches + len(folds)
        permuted[entry.label] = each * sum(fold.permutation > 0 for fold in folds)
    return fits, permuted, searches


def _work(job: Job, entries: Sequence[Entry]) -> dict[str, str]:
    """Return the lines on the models, their fits, and what the permutation test costs."""
    specs = {entry.label: make_model_spec(job, entry) for entry in model_entries(job)}
    fits, permuted, searches = _fits(job, entries)
    lines = {"models": ", ".join(specs), "fits": f"{fits.total():,} in {searches:,} searches"}
    if any(spec.select and spec.select.method == "joint" for spec in specs.values()):
        lines["fits"] += ", and those of joint selection"
    if shares_permutations(job):
        lines["fits"] += f", and {job.evaluation.permutations:,} permutations that share their work"
    if fits.total() >= _LONG_RUN_FITS and not job.quick:
        lines["fits"] += ". This is a long run: --quick tries the job in minutes"
    if refitted := [label for label, count in permuted.items() if count and label != BASELINE]:
        sharing = [label for label in specs if label != BASELINE and label not in refitted]
        lines["permute"] = (
            f"{permuted.total():,} of those fits run {listed(refitted)} again for each of "
            f"{job.evaluation.permutations:,} permutations"
        ) + (f"; for {listed(sharing)}, one fit in each fold serves them all" if sharing else "")
    return lines


def _stored_bytes(plan: Plan, seconds: float, recordings: int) -> float:
    """Return the size of the clean signals and feature arrays of recordings that last `seconds` in all."""
    job, each_s = plan.job, max(seconds / max(recordings, 1), 1)
    arrays = [(spec, length) for spec, lengths in required_arrays(job).items() for length in lengths]
    per_second = sum(values_per_second(job, spec, length, each_s) for spec, length in arrays)
    return 4 * seconds * (len(job.data.channels) * job.preprocess.rate + per_second)
