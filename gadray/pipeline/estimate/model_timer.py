"""One model's work, timed on a sample of the cohort."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice
from typing import Any, cast

import numpy as np

from gadray.keys import digest
from gadray.models.protocol import Context, Samples
from gadray.pipeline.estimate.timing import (
    EPOCH_LIMITS,
    FEWEST_ROWS,
    GROWTH,
    PILOT,
    ROUND_LIMITS,
    ExpectedLengths,
    Length,
    Params,
    Timing,
    busy_clock,
    extrapolate,
    next_size,
    time_tasks,
)
from gadray.validation.inner_folds import FitPool, InnerFit, InnerFolds
from gadray.validation.model_spec import ModelSpec
from gadray.validation.race import Race
from gadray.validation.tpe import TPE
from gadray.validation.trials import Trial

_PILOTS = 12
_FEWEST_WHOLE_FITS, _WHOLE_FITS = 3, 8
_FEWEST_RACES, _RACES = 2, 6
_ONE_ROUND = dict.fromkeys(ROUND_LIMITS, 1)

_TRIED_WINDOWS = 2000
"""About so many windows pass through a net while one of its settings is timed."""
_EPOCH_OVER_STEPS = 1.15
"""After its steps, an epoch measures batch norm's statistics and the validation loss."""

_Fit = tuple[Params, Length | None]
Known = dict[str, Any]


@dataclass(frozen=True)
class PilotRace:
    """What the screening of one race ran, and the settings that it chose."""

    trials: int
    fits: int
    finalists: list[Params]


class _FitLog(FitPool):
    """A search asks its pool for every fit before it runs it."""

    def __init__(self) -> None:
        self.parts: list[int] = []

    def take(self, fit: InnerFit) -> None:
        self.parts.append(fit.part)


class ModelTimer:
    """Times one model's work on evenly spaced windows of a sample. Sizes are those of an outer fold's training set."""

    def __init__(
        self, spec: ModelSpec, samples: Samples, context: Context, most_rows: float, known: Known | None = None
    ) -> None:
        """`most_rows` is the largest training set in the whole cohort.

        Timers that share `known` time alike work once: a round takes as long under any split and learning rate.
        """
        self._spec, self._samples, self._most_rows, self._known = spec, samples, most_rows, known
        self._context = replace(context, threads=1, adjust_for=(), harmonize=None)
        self._counts = False
        self._folds: tuple[int, InnerFolds] | None = None
        self.lengths = ExpectedLengths(spec.estimator_class, context.by_subject)

    def run_pilots(self, budget_s: float) -> None:
        """Find how far a booster boosts on this cohort. That varies much with the split, so each pilot has its own."""
        if self.lengths.boosts:
            which = "pilots", self._context.by_subject, repr(self._spec.estimator_class)
            for rounds, rows in self._once(which, lambda: list(self._pilots(budget_s))):
                self.lengths.add_pilot(rounds, rows / self._most_rows)

    def _pilots(self, budget_s: float) -> Iterator[tuple[int, int]]:
        params, largest = self._spec.fixed | PILOT, self._within_sample(self._most_rows)
        rows = min(FEWEST_ROWS * GROWTH, largest)
        with suppress(Exception):  # A model that cannot be fitted is reported when its fits are timed.
            if self._new_folds(min(FEWEST_ROWS, rows)).fit(InnerFit(params | _ONE_ROUND, 0)).rounds is None:
                return
            ends = busy_clock() + budget_s  # That fit also loaded the library.
            for seed in range(_PILOTS):
                started = busy_clock()
                rounds = self._new_folds(rows, seed).fit(InnerFit(params, 0)).rounds
                yield rounds or 1, rows
                took, left = busy_clock() - started, ends - busy_clock()
                if took > left:
                    return
                if rows < largest and took * GROWTH * _PILOTS / 2 < left:
                    rows = next_size(rows, largest)

    def inner_fits(self, settings: Sequence[Params], budget_s: float) -> Timing:
        fits = [(params, self.lengths.of(params)) for params in settings]
        return self._fits("full", fits, self._most_rows, budget_s, try_whole=self.lengths.trains_in_epochs)

    def screening_fits(self, settings: Sequence[Params], share: float, budget_s: float) -> Timing:
        """Time a race's cheap fits, which train on `share` of the windows. Sizes are after that thinning."""
        estimator_class, fits = self._spec.estimator_class, []
        for params in settings:
            cheaper = estimator_class.screening_params({**estimator_class.defaults, **params}, share)
            fits.append((cheaper, self.lengths.of_screening(params, cheaper)))
        return self._fits("screening", fits, self._most_rows * share, budget_s, try_whole=True)

    def pilot_races(self, race_s: float, budget_s: float) -> list[PilotRace]:
        """Run the screening of a few races, or of none if at `race_s` each they would take too long.

        On fewer windows a race would stop sooner and choose other settings, so they run only at about the full size.
        """
        if _FEWEST_RACES * race_s > budget_s or not self._holds(self._most_rows):
            return []
        ends, races = busy_clock() + budget_s, []
        for seed in range(_RACES):
            log = _FitLog()
            folds = self._new_folds(self._within_sample(self._most_rows), seed, log)
            race = Race(folds, TPE(self._spec.space, self._spec.trials, seed))
            list(race.screen())
            ranked, needed = race.finalists()
            if ranked:
                races.append(PilotRace(log.parts.count(0), len(log.parts), [trial.params for trial in ranked[:needed]]))
            if seed + 1 >= _FEWEST_RACES and busy_clock() > ends:
                break
        return races

    def testing(self, settings: Sequence[Params], test_share: float, budget_s: float) -> Timing | None:
        """Time predicting and feature importance, on `test_share` test rows for each training row.

        Beside the training of a net that was too slow to try, they count for nothing.
        """
        if self._counts:
            return None

        def measure(fits: Sequence[_Fit]) -> Timing:
            tasks = [partial(self._test, params, test_share) for params, _ in fits]
            return time_tasks(tasks, self._within_sample(self._most_rows), budget_s).times(1 / test_share)

        fits = [(params, self.lengths.of(params)) for params in settings]
        return self._scaled("testing", fits, measure).times(test_share)

    def _once[Result](self, which: Any, measure: Callable[[], Result]) -> Result:
        known = {} if self._known is None else self._known
        if (key := digest(which)) not in known:
            known[key] = measure()
        return cast(Result, known[key])

    def _scaled(self, work: str, fits: Sequence[_Fit], measure: Callable[[Sequence[_Fit]], Timing]) -> Timing:
        """Return the timing of these fits, or that of fits which differ only in length, scaled to theirs."""
        if self._known is None:
            return measure(fits)
        spec, lengths = self._spec, (*PILOT, *EPOCH_LIMITS)
        sizes = {digest({name: fit[0][name] for name in fit[0].keys() - lengths}): fit for fit in fits}

        def mean_length(fits: Iterable[_Fit]) -> float:
            if work == "testing" and self.lengths.trains_in_epochs:
                return 1.0
            return float(np.mean([(n.kept if work == "testing" else n.trained) if n else 1 for _, n in fits]))

        which = work, repr((spec.estimator_class, spec.select, spec.steps)), self._samples.x.shape[1:], sorted(sizes)
        distinct = list(sizes.values())
        return self._once(which, lambda: measure(distinct).times(1 / mean_length(distinct))).times(mean_length(fits))

    def _fits(self, work: str, fits: Sequence[_Fit], most_rows: float, budget_s: float, try_whole: bool) -> Timing:
        if steps := self._slow_steps(fits, budget_s):
            return Timing.of(lambda rows: [self._net_seconds(*each, rows) for each in steps], most_rows)
        return self._scaled(work, fits, lambda fits: self._timed_fits(fits, most_rows, budget_s, try_whole))

    def _slow_steps(self, fits: Sequence[_Fit], budget_s: float) -> list[tuple[Params, Length, float]]:
        """Return each setting of a net with its length and the seconds of a step, if trying them would take long."""
        family, shape, steps = self._spec.estimator_class, tuple(self._samples.x.shape[1:]), []
        if not (self.lengths.trains_in_epochs and hasattr(family, "build")):
            return []
        from gadray.pipeline.estimate.operations import seconds_per_step  # Loads torch.

        for params, length in fits:
            net, sizes = family(params, self._context), {n: params[n] for n in params.keys() - EPOCH_LIMITS}
            with suppress(Exception):  # Some settings may fail, as trials do.
                which = "step", repr(family), shape, {**family.defaults, **sizes, "min_steps": 0}
                steps.append(
                    (
                        net.params,
                        cast(Length, length),
                        self._once(which, partial(seconds_per_step, cast(Any, net), shape)),
                    )
                )
        tried = sum(seconds * _TRIED_WINDOWS / params["batch_size"] for params, _, seconds in steps)
        self._counts |= tried > budget_s
        return steps if self._counts else []

    def _net_seconds(self, params: Params, length: Length, step_s: float, rows: float) -> float:
        steps = max(0.9 * rows * self._spec.inner_share / params["batch_size"], 1)  # A tenth is for early stopping.
        at_least = min(params["min_steps"] / steps + params["patience"], params["max_epochs"])
        return float(max(length.trained, at_least) * steps * step_s * _EPOCH_OVER_STEPS)

    def _timed_fits(self, fits: Sequence[_Fit], most_rows: float, budget_s: float, try_whole: bool) -> Timing:
        """With `try_whole`, fits that prove quick at about the full size are run whole, which assumes no length."""
        rows = self._within_sample(most_rows)
        timing = time_tasks([partial(self._inner_fit, *fit) for fit in fits], rows, budget_s)
        is_quick = _FEWEST_WHOLE_FITS * np.mean(timing.at(rows)) < budget_s and self._holds(most_rows)
        if try_whole and is_quick and (whole := self._whole_fits(fits, rows, budget_s)):
            return Timing(rows, whole, timing.curve | {rows: extrapolate(timing.curve, rows)})
        return timing

    def _whole_fits(self, fits: Sequence[_Fit], rows: int, budget_s: float) -> tuple[float, ...]:
        ends, seconds = busy_clock() + budget_s, []
        for seed, (params, _) in enumerate(islice(cycle(fits), _WHOLE_FITS)):
            with suppress(Exception):  # Some settings may fail, as trials do.
                seconds.append(_fit_seconds(self._binned_folds(params, rows, seed), params))
            if len(seconds) >= _FEWEST_WHOLE_FITS and busy_clock() > ends:
                break
        return tuple(seconds)

    def _inner_fit(self, params: Params, length: Length | None, rows: int) -> float:
        if self._folds is None or self._folds[0] != rows:
            self._folds = rows, self._binned_folds(params, rows)
        run = partial(_fit_seconds, self._folds[1])
        return length.seconds(run, params, length.trained) if length else run(params)

    def _binned_folds(self, params: Params, rows: int, seed: int = 0) -> InnerFolds:
        """Return folds on which a booster has binned the data, which it does only once for all of a search's trials."""
        folds = self._new_folds(rows, seed)
        if self.lengths.boosts:
            folds.fit(InnerFit(params | _ONE_ROUND, 0))
        return folds

    def _test(self, params: Params, test_share: float, rows: int) -> float:
        test = self._thinned(min(rows, max(math.ceil(rows * test_share), FEWEST_ROWS // 8)))

        def run(params: Params) -> float:
            fitted = self._new_folds(rows).refit(Trial(params), None)
            started = busy_clock()
            fitted.predict(test)
            fitted.explain(test)
            return busy_clock() - started

        if (length := self.lengths.of(params)) is None:
            return run(params)
        if self.lengths.trains_in_epochs:  # A net keeps its size, whereas each round or member adds to a model.
            return run(length.cut(params, 1))
        return length.seconds(run, params, length.kept)

    def _holds(self, rows: float) -> bool:
        """Return whether the sample is large enough to stand for a training set of this size."""
        return 2 * len(self._samples) > rows

    def _within_sample(self, rows: float) -> int:
        return min(max(math.ceil(rows), FEWEST_ROWS), len(self._samples))

    def _thinned(self, rows: int) -> Samples:
        return self._samples.take(np.linspace(0, len(self._samples) - 1, rows).round().astype(np.intp))

    def _new_folds(self, rows: int, seed: int = 0, pool: FitPool | None = None) -> InnerFolds:
        context = replace(self._context, seed=seed)
        return InnerFolds(self._spec, self._thinned(rows), context, pool=pool)


def _fit_seconds(folds: InnerFolds, params: Params) -> float:
    started = busy_clock()
    folds.fit(InnerFit(params, 0))
    return busy_clock() - started
