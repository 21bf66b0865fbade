"""From timed fits to the cost of every search of a job, in seconds of one core."""

import math
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gadray.cohort.sufficiency import family_sizes
from gadray.errors import RunError
from gadray.job.schema import BASELINE, ModelEntry
from gadray.keys import digest
from gadray.models.protocol import Model
from gadray.pipeline.estimate.model_timer import Known
from gadray.pipeline.estimate.models import Task, time_joint_selection, time_model
from gadray.pipeline.estimate.sample import CohortSample, prepare_sample
from gadray.pipeline.estimate.searches import search_steps
from gadray.pipeline.estimate.timing import Steps, busy_clock
from gadray.pipeline.permutations import needs_workers
from gadray.pipeline.plan.run_plan import Plan
from gadray.pipeline.search.tasks import searches_per_batch
from gadray.process_settings import limited_threads
from gadray.validation.evaluation import outer_folds
from gadray.validation.model_spec import ResolvedEntry, make_context, model_entries, resolve_entry
from gadray.validation.outer_fold import Search
from gadray.validation.permutation_test import fit_label_sets, label_sets, shared_searches, shares_permutations
from gadray.validation.splits import make_splitter

BUDGET_S = 12.0
"""For timing one model's inner fits under one split. Its pilots, cheap fits and importance get shares of this too."""
_BUDGETS_IN_ALL = 6
"""All models together get so many times that. A model under one split takes about `_SPENT_PER_BUDGET` of them."""
_SPENT_PER_BUDGET = 2.5


@dataclass(frozen=True)
class ModelCost:
    entry: ModelEntry
    estimator_class: type[Model]
    searches: list[tuple[Steps, int]]
    """Each distinct search, and how many there are like it."""
    selection_s: float
    """Of joint feature selection, which runs before the searches."""
    longest_trial_s: float
    per_batch: int = 1
    """Cheap searches run in turn on one worker, this many at a time."""

    @property
    def seconds(self) -> float:
        return self.selection_s + sum(count * sum(map(sum, steps)) for steps, count in self.searches)


@dataclass(frozen=True)
class JobCost:
    recordings: int
    timed_recordings: int
    seconds_per_recording: float
    models: list[ModelCost]
    permutations: Steps = ()
    """The folds of a permutation test that runs after the searches, as `multiview`'s does."""
    variants: int = 1
    preparations: int = 1
    """How often the recordings are prepared. Variants that differ only in later stages share that."""


def measure_job(plan: Plan, say: Callable[[str], None], budget_s: float = BUDGET_S) -> JobCost:
    """Time the job's work on this machine. Of variants that must cost about the same, one is timed."""
    if not plan.variants:
        return _measure_one(plan, say, budget_s)
    alike = defaultdict(list)
    for variant in plan.variants:
        job = variant.job
        settings = job.model_dump(include={"models", "search", "windows", "features", "bands", "evaluation", "within"})
        alike[digest(settings, job.data.channels, job.classifies, len(variant.cohort.usable))].append(variant)
    budget_s = max(budget_s / len(alike), budget_s / 4)
    costs = [(_measure_one(same[0], say, budget_s), len(same)) for same in alike.values()]
    models: dict[str, ModelCost] = {}
    for cost, count in costs:
        for model in cost.models:
            before = models.get(model.entry.label, replace(model, searches=[], selection_s=0.0))
            models[model.entry.label] = replace(
                before,
                searches=[*before.searches, *((steps, times * count) for steps, times in model.searches)],
                selection_s=before.selection_s + count * model.selection_s,
                longest_trial_s=max(before.longest_trial_s, model.longest_trial_s),
            )
    # Each variant's permutation test runs whole on one worker.
    tests = tuple(sum(map(sum, cost.permutations)) for cost, count in costs for _ in range(count) if cost.permutations)
    prepared = {digest(v.job.model_dump(include={"data", "preprocess", "windows", "features"})) for v in plan.variants}
    return replace(
        costs[0][0],
        models=list(models.values()),
        permutations=(tests,) if tests else (),
        variants=len(plan.variants),
        preparations=len(prepared),
    )


def _measure_one(plan: Plan, say: Callable[[str], None], budget_s: float) -> JobCost:
    with tempfile.TemporaryDirectory() as folder, limited_threads(1):
        say("Preparing a sample of the recordings.")
        sample = prepare_sample(plan, folder, budget_s)
        models = _measure_models(plan, sample, say, budget_s)
        permutations = _shared_permutations(plan, sample, models) if shares_permutations(plan.job) else ()
    recordings = sum(len(each.cohort.usable) for each in (plan, *plan.external.values()))
    timed = round(sample.share * len(plan.cohort.usable))
    return JobCost(recordings, timed, sample.seconds_per_recording, models, permutations)


def _measure_models(plan: Plan, sample: CohortSample, say: Callable[[str], None], budget_s: float) -> list[ModelCost]:
    """Time each model. Where they are many, alike work is timed once, and the rest share the time that is left."""
    job, ends = plan.job, time.monotonic() + _BUDGETS_IN_ALL * budget_s
    entries = [resolve_entry(job, entry) for entry in model_entries(job)]
    many = (len(entries) - 1) * len(job.evaluation.splits) * _SPENT_PER_BUDGET > _BUDGETS_IN_ALL
    known: Known | None = {} if many else None
    # Nets come first, since the large ones take no time.
    waiting = sorted(entries, key=lambda each: each.spec.estimator_class.gpu != "by_default")
    costs, selections = dict[str, ModelCost](), set[str]()
    while waiting:
        kinds = len({_kind(each) for each in waiting if each.entry.model != BASELINE}) or 1
        share_s = min(budget_s, max((ends - time.monotonic()) / kinds / _SPENT_PER_BUDGET, budget_s / 12))
        label = (resolved := waiting.pop(0)).entry.label
        say(f"Timing {label}.")
        try:
            costs[label] = _measure_model(plan, sample, resolved, share_s if many else budget_s, known, selections)
        except RunError as error:
            raise RunError(f"The model {label} cannot be timed, since its fits fail with {error}") from error
    return [costs[each.entry.label] for each in entries]


def _kind(resolved: ResolvedEntry) -> str:
    """Return what is the same for models that take about as long."""
    entry = resolved.entry
    return repr((entry.model, entry.params, len(resolved.inputs.bands), resolved.spec.kept_columns is None))


def _shared_permutations(plan: Plan, sample: CohortSample, models: list[ModelCost]) -> Steps:
    """Return the test's folds. Each fits the models once, and then solves for every permutation's labels."""
    labels, folds = label_sets(sample.study), list[float]()

    def seconds(search: Search, sets: int) -> float:
        started = busy_clock()
        fit_label_sets(sample.study, search, labels[:, :sets])
        return busy_clock() - started

    for search in {(search.entry, search.window): search for search in shared_searches(sample.study)}.values():
        model, entry = models[search.entry], plan.job.models[search.entry]
        kinds, search = list(_fold_kinds(plan, entry)), replace(search, outer=replace(search.outer, fold=0))
        fit_s = model.seconds / sum(count for _, count in model.searches)
        solving_s = max(seconds(search, labels.shape[1]) - seconds(search, 1), 0) / sample.share
        folds += [fit_s + solving_s for _, _, explained in kinds if explained]
    return (tuple(folds),) if needs_workers(len(plan.cohort.usable), len(folds)) else ((sum(folds),),)


def _measure_model(
    plan: Plan,
    sample: CohortSample,
    resolved: ResolvedEntry,
    budget_s: float,
    known: Known | None,
    selections: set[str],
) -> ModelCost:
    """`selections` names the joint selections that are counted already. Models with the same one share it."""
    job, spec, windows = plan.job, resolved.spec, sorted(plan.job.windows_of(resolved.entry))
    rows = {window: _cohort_rows(sample, resolved, window) for window in windows}
    folds = Counter(_fold_kinds(plan, resolved.entry))
    # A table of features has the same columns at every window length, but a signal has not.
    timed_windows = sorted({windows[0], windows[-1] if resolved.inputs.kind == "signal" else windows[0]})
    timed, selecting = {}, {}
    for by_subject in {kind[0] for kind in folds}:
        largest = max(training for subject, training, _ in folds if subject == by_subject)
        tested = max(explained / training for subject, training, explained in folds if subject == by_subject)
        for window in timed_windows:
            context = make_context(job, resolved.entry, len(sample.study.info.classes), job.seed, by_subject)
            samples, budget = sample.study.samples(resolved.inputs, window), budget_s / len(timed_windows)
            task = Task(spec, samples, context, largest * rows[window], tested, budget, known)
            timed[by_subject, window] = time_model(task)
            if spec.select and spec.select.method == "joint":
                selecting[by_subject] = time_joint_selection(task)
    joint = spec.select and spec.select.model_dump(exclude={"band"})
    own = {window: repr((resolved.inputs, joint, window)) for window in windows}
    searches, selection_s, longest_trial_s = [], 0.0, 0.0
    for (by_subject, training, explained), count in folds.items():
        for window in windows:
            # Between the timed lengths, the shortest and the longest are mixed.
            longer = float(np.interp(math.log(window), np.log(timed_windows), range(len(timed_windows))))
            nearest = timed_windows[round(longer)]
            found = timed[by_subject, nearest]
            size, scale = training * rows[window], 1.0
            if resolved.inputs.kind == "signal":
                size = training * rows[nearest]
                ends = [timed[by_subject, end].full.mean_at(training * rows[end]) for end in timed_windows]
                scale = float(ends[0] ** (1 - longer) * ends[-1] ** longer / found.full.mean_at(size))
            steps = search_steps(spec, found, size, explained > 0)
            searches.append((tuple(tuple(scale * seconds for seconds in step) for step in steps), count))
            longest_trial_s = max(longest_trial_s, scale * max(found.full.at(size)) * spec.fits_per_trial)
            if (selection := selecting.get(by_subject)) and own[window] not in selections:
                inner = selection.mean_at(size * spec.inner_share)
                selection_s += count * (spec.inner_folds * inner + selection.mean_at(size))
    selections.update(own.values())
    per_batch = searches_per_batch(spec, len(plan.cohort.usable))
    return ModelCost(resolved.entry, spec.estimator_class, searches, selection_s, longest_trial_s, per_batch)


def _cohort_rows(sample: CohortSample, resolved: ResolvedEntry, window: float) -> float:
    recording = sample.study.scored.windows_of_recordings(window)
    return len(np.unique(recording) if resolved.inputs.kind == "recording" else recording) / sample.share


def _fold_kinds(plan: Plan, entry: ModelEntry) -> Iterator[tuple[bool, float, float]]:
    """Yield for each outer fold whether it keeps subjects whole, and two shares of the cohort.

    It trains on the first, and measures feature importance on the second. Folds of a permutation test or a learning
    curve measure none.
    """
    settings, usable = plan.job.evaluation, plan.cohort.usable
    subjects = len(family_sizes(plan.job, usable))
    groups = len({recording.columns.get(settings.group_by or "") for recording in usable})
    for fold in outer_folds(plan.job, entry, subjects, groups):
        splitter = make_splitter(plan.job, fold.split)
        tested = splitter.tested_share(subjects, groups)
        yield splitter.by_subject, (1 - tested) * fold.share, tested if fold.is_reported else 0.0
