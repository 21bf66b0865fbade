"""From timed fits to the cost of every search of a job, in seconds of one core."""

import math
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from gadray.cohort.sufficiency import family_sizes
from gadray.errors import RunError
from gadray.job.schema import Job, ModelEntry
from gadray.keys import digest
from gadray.models.protocol import Model
from gadray.pipeline.estimate.model_timer import (
    CohortSample,
    ModelTimer,
    TimedModel,
    observed_race,
    prepare_sample,
    search_steps,
    spread_settings,
    usual_race,
)
from gadray.pipeline.estimate.timing import Steps, busy_clock
from gadray.pipeline.permutations import needs_workers
from gadray.pipeline.plan.run_plan import Plan
from gadray.pipeline.search.tasks import searches_per_batch
from gadray.validation.decision import needs_correction
from gadray.validation.evaluation import outer_folds
from gadray.validation.model_spec import ResolvedEntry, make_context, model_entries, resolve_entry
from gadray.validation.outer_fold import Search
from gadray.validation.permutation_test import fit_label_sets, label_sets, shared_searches, shares_permutations
from gadray.validation.race import explained_share, has_cheaper_form
from gadray.validation.splits import make_splitter

BUDGET_S = 12.0
"""For timing one model's inner fits under one split. Its pilots, cheap fits and importance get shares of this too."""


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
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        say("Preparing a sample of the recordings.")
        sample, models = prepare_sample(plan, folder, 2 * budget_s), []
        for entry in model_entries(plan.job):
            say(f"Timing {entry.label}.")
            try:
                models.append(_measure_model(plan, sample, resolve_entry(plan.job, entry), budget_s))
            except RunError as error:
                raise RunError(f"The model {entry.label} cannot be timed, since its fits fail with {error}") from error
        permutations = _shared_permutations(plan, sample, models) if shares_permutations(plan.job) else ()
    recordings = sum(len(each.cohort.usable) for each in (plan, *plan.external.values()))
    timed = round(sample.share * len(plan.cohort.usable))
    return JobCost(recordings, timed, sample.seconds_per_recording, models, permutations)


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


def _measure_model(plan: Plan, sample: CohortSample, resolved: ResolvedEntry, budget_s: float) -> ModelCost:
    job, spec, windows = plan.job, resolved.spec, sorted(plan.job.windows_of(resolved.entry))
    rows = {window: _cohort_rows(sample, resolved, window) for window in windows}
    folds = Counter(_fold_kinds(plan, resolved.entry))
    # A table of features has the same columns at every window length, but a signal has not.
    timed_windows = sorted({windows[0], windows[-1] if resolved.inputs.kind == "signal" else windows[0]})
    timed = {}
    for by_subject in {kind[0] for kind in folds}:
        largest = max(training for subject, training, _ in folds if subject == by_subject)
        tested = max(explained / training for subject, training, explained in folds if subject == by_subject)
        for window in timed_windows:
            most_rows, budget = largest * rows[window], budget_s / len(timed_windows)
            timed[by_subject, window] = _time(job, sample, resolved, by_subject, window, most_rows, tested, budget)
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
                ends = [np.mean(timed[by_subject, end].full.at(training * rows[end])) for end in timed_windows]
                scale = float(ends[0] ** (1 - longer) * ends[-1] ** longer / np.mean(found.full.at(size)))
            steps = search_steps(spec, found, size, explained > 0)
            searches.append((tuple(tuple(scale * seconds for seconds in step) for step in steps), count))
            longest_trial_s = max(longest_trial_s, scale * max(found.full.at(size)) * spec.fits_per_trial)
            if found.selection:
                inner = found.selection.at(size * spec.inner_share)[0]
                selection_s += count * (spec.inner_folds * inner + found.selection.at(size)[0])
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


def _time(
    job: Job,
    sample: CohortSample,
    resolved: ResolvedEntry,
    by_subject: bool,
    window: float,
    most_rows: float,
    test_share: float,
    budget_s: float,
) -> TimedModel:
    spec, estimator_class = resolved.spec, resolved.spec.estimator_class
    samples = sample.study.samples(resolved.inputs, window)
    context = make_context(job, resolved.entry, len(sample.study.info.classes), job.seed, by_subject)
    timer, settings = ModelTimer(spec, samples, context, most_rows), spread_settings(spec)
    timer.run_pilots(budget_s / 2)
    full, screening, share, race = None, None, 1.0, None
    if spec.races:
        share = min(1.0, max(estimator_class.screening_share, 4 * len(sample.study.recordings) / len(samples)))
        if any(has_cheaper_form(estimator_class, params) for params in settings):
            cheap = screening = timer.screening_fits(settings, share, budget_s / 3)
        else:
            cheap = full = timer.inner_fits(settings, budget_s)
        race = usual_race(spec, by_subject)
        fits = race.trials * (1 + race.later_folds * (spec.fits_per_trial - 1))
        if pilots := timer.pilot_races(fits * float(np.mean(cheap.at(most_rows * share))), budget_s):
            race = observed_race(spec, pilots)
        settings = race.finalist_settings
        test_share *= max(explained_share(spec, job.classifies), share)
    reuses_rounds = spec.trials or needs_correction(estimator_class, context)
    lengths = [length for params in settings if reuses_rounds and (length := timer.lengths.of(params))]
    joint = spec.select is not None and spec.select.method == "joint"
    return TimedModel(
        full or timer.inner_fits(settings, budget_s),
        screening,
        share,
        race,
        sum(length.kept for length in lengths) / sum(length.trained for length in lengths) if lengths else 1.0,
        timer.testing(settings, test_share, budget_s / 2) if test_share else None,
        timer.joint_selection(budget_s) if joint else None,
    )
