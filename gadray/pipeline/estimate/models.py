"""What is timed of each kind of model. The ensemble and joint selection are sums of their boosters' fits."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from gadray.models.boosters.booster import SHARED_DEFAULTS
from gadray.models.protocol import Context, Samples
from gadray.models.registry import MODELS
from gadray.pipeline.estimate.model_timer import Known, ModelTimer
from gadray.pipeline.estimate.searches import TimedModel, observed_race, spread_settings, usual_race
from gadray.pipeline.estimate.timing import Params, Timing
from gadray.validation.decision import needs_correction
from gadray.validation.model_spec import ModelSpec
from gadray.validation.race import explained_share, has_cheaper_form
from gadray.validation.selection import HELD_OUT_SHARE, RANKERS, subset_sizes


@dataclass(frozen=True)
class Task:
    """A model to time, under one split and at one window length."""

    spec: ModelSpec
    samples: Samples
    context: Context
    most_rows: float
    """The largest training set in the whole cohort."""
    test_share: float
    """The rows whose feature importance is measured, for each training row."""
    budget_s: float
    known: Known | None

    def on_columns(self, count: int) -> Task:
        """Return the task without selection on so many columns. Any take as long as the selected ones."""
        columns = np.linspace(0, self.samples.x.shape[1] - 1, max(count, 1)).astype(np.intp)
        samples = replace(self.samples, x=self.samples.x[:, columns])
        return replace(self, spec=replace(self.spec, select=None, kept_columns=None), samples=samples)


def time_model(task: Task) -> TimedModel:
    spec = task.spec
    if spec.select and spec.select.method == "joint":
        columns = task.samples.x.shape[1]
        kept = len(spec.kept_columns) / columns if spec.kept_columns else 1
        task = task.on_columns(round(kept * float(np.mean(subset_sizes(spec.select, columns)))))
    task = replace(task, spec=replace(task.spec, inner_folds=spec.inner_folds or 1))
    return _time_ensemble(task) if spec.estimator_class.__name__ == "Ensemble" else _time_fits(task)


def time_joint_selection(task: Task) -> Timing:
    """Return the seconds of one fold's selection: each booster's rankings, and an ensemble for each size."""
    select = task.spec.select
    assert select
    sizes, trained = subset_sizes(select, task.samples.x.shape[1]), 1 - 1 / select.folds

    def timed(name: str, columns: int, test_share: float) -> TimedModel:
        model = MODELS.load(name)
        own = replace(task.spec, estimator_class=model, fixed=dict(model.smallest) if task.spec.quick else {})
        untuned = replace(task, spec=replace(own, space={}, trials=0), test_share=test_share)
        return time_model(untuned.on_columns(columns))

    rankers = [timed(name, task.samples.x.shape[1], 1 / (select.folds - 1)) for name in RANKERS]
    ensemble, share = timed("ensemble", round(float(np.mean(sizes))), 0).full, task.spec.inner_share

    def seconds(rows: float) -> list[float]:
        fits = sum(each.full.mean_at(rows * trained / share) for each in rankers)
        shap = sum(each.testing.mean_at(rows * trained) for each in rankers if each.testing)
        tries = len(sizes) * ensemble.mean_at(rows * (1 - HELD_OUT_SHARE) / share)
        return [select.repeats * select.folds * (fits + shap) + tries]

    return Timing.of(seconds, task.most_rows)


def _time_ensemble(task: Task) -> TimedModel:
    from gadray.models.boosters.ensemble import BOOSTERS, LEVELS  # Loads all three libraries.

    spec, members = task.spec, []
    whole: Params = {**spec.estimator_class.defaults, **spec.fixed}
    space = {name: each for name, each in spec.space.items() if name in SHARED_DEFAULTS}
    for name, booster in BOOSTERS.items():
        fixed = {key: spec.fixed[key] for key in SHARED_DEFAULTS if key in spec.fixed} | whole[name]
        own = replace(spec, estimator_class=booster, fixed=fixed, space=space or dict(spec.estimator_class.space))
        members.append(_time_fits(replace(task, spec=own, budget_s=task.budget_s / len(BOOSTERS))))

    def bagged(part: Callable[[TimedModel], Timing | None], folds: int, trained: float) -> Timing | None:
        timings = [timing for member in members if (timing := part(member))]
        return _sum(timings, LEVELS * folds, trained, task.most_rows) if timings else None

    folds, fewer = whole["folds"], spec.estimator_class.screening_params(whole, 1.0)["folds"]
    return replace(
        members[0],
        full=_sum([member.full for member in members], LEVELS * folds, 1 - 1 / folds, task.most_rows),
        screening=bagged(lambda member: member.screening, fewer, 1 - 1 / fewer),
        testing=bagged(lambda member: member.testing, folds, 1),
        refit_share=1.0,
    )


def _sum(timings: Iterable[Timing], count: int, share_of_rows: float, most_rows: float) -> Timing:
    return Timing.of(lambda rows: [count * sum(each.mean_at(rows * share_of_rows) for each in timings)], most_rows)


def _time_fits(task: Task) -> TimedModel:
    spec, estimator_class, context, budget_s = task.spec, task.spec.estimator_class, task.context, task.budget_s
    timer = ModelTimer(spec, task.samples, context, task.most_rows, task.known)
    timer.run_pilots(budget_s / 2)
    settings, test_share = spread_settings(spec), task.test_share
    full, screening, share, race = None, None, 1.0, None
    if spec.races:
        fewest = 4 * len(np.unique(task.samples.recording)) / len(task.samples)
        share = min(1.0, max(estimator_class.screening_share, fewest))
        if any(has_cheaper_form(estimator_class, params) for params in settings):
            cheap = screening = timer.screening_fits(settings, share, budget_s / 3)
        else:
            cheap = full = timer.inner_fits(settings, budget_s)
        race = usual_race(spec, context.by_subject)
        fits = race.trials * (1 + race.later_folds * (spec.fits_per_trial - 1))
        if pilots := timer.pilot_races(fits * cheap.mean_at(task.most_rows * share), budget_s):
            race = observed_race(spec, pilots)
        settings = race.finalist_settings
        test_share *= max(explained_share(spec, context.classes > 0), share)
    reuses_rounds = spec.trials or needs_correction(estimator_class, context)
    lengths = [length for params in settings if reuses_rounds and (length := timer.lengths.of(params))]
    return TimedModel(
        full or timer.inner_fits(settings, budget_s),
        screening,
        share,
        race,
        sum(length.kept for length in lengths) / sum(length.trained for length in lengths) if lengths else 1.0,
        timer.testing(settings, test_share, budget_s / 2) if test_share else None,
    )
