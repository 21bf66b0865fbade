"""How often a healthy person's z-score passes 1.96, and how often a sheet's classes leave out the true one."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from benchmarks.error_rates.cohorts import FEATURES, Scenario
from benchmarks.error_rates.harness import Fired, Section
from benchmarks.error_rates.runs import make_dataset, make_job, predict
from gadray.stats.calibration import calibrate, fit_calibration, plausible_classes
from gadray.stats.norms import BEYOND, Norms

_NEW = 100
_Z, _CLASSES = "z beyond 1.96", "The classes that a result fits"


def _features(age: NDArray[np.float64], shape: str, rng: np.random.Generator, shift: float = 0) -> NDArray[np.float64]:
    years, x = (age[:, None] - 50) / 30, Scenario(len(age)).draw(rng)[0] + shift
    if shape == "long tails":
        x = (x - shift) * np.sqrt(3 / rng.chisquare(5, x.shape)) + shift
    if "age" in shape:
        x = x * np.exp(0.4 * years) + years + 1.5 * years**2
    return np.exp(0.7 * x) if "skewed" in shape else x


def z_trial(subjects: int, rng: np.random.Generator) -> Iterator[Fired]:
    ages, sexes = rng.uniform(20, 80, subjects + _NEW), np.resize(["F", "M"], subjects + _NEW)
    new = np.flatnonzero((ages >= ages[:subjects].min()) & (ages <= ages[:subjects].max()))[subjects:]
    for shape in ("normal", "skewed", "long tails", "by age", "by age, skewed"):
        covariates = {"age": ages, "sex": sexes} if "age" in shape else {}
        if subjects < 10 + 2 * len(covariates):  # A job is refused.
            continue
        reference = {name: values[:subjects] for name, values in covariates.items()}
        norms = Norms.fit(_features(ages[:subjects], shape, rng), np.zeros(FEATURES), reference)
        for shift in (0, 3):
            x = _features(ages[new], shape, rng, shift)
            z, _ = norms.deviations(x, {name: values[new] for name, values in covariates.items()})
            yield Fired(shape.capitalize(), float(np.mean(abs(z) > BEYOND)), not shift, _Z)


def class_trial(scenario: Scenario, rng: np.random.Generator) -> Iterator[Fired]:
    job = make_job(scenario, int(rng.integers(2**31)), repeats=1, external={"new": {"path": "new"}})
    dataset = make_dataset(job, scenario, *scenario.draw(rng))
    tested = predict(dataset)[0]
    calibration = fit_calibration(tested.predicted, tested.true, scenario.subjects)
    held_out = [calibrate(tested.predicted[tested.true == n], calibration)[:, n] for n in range(len(scenario.shares))]
    dataset.external = {"new": make_dataset(job, scenario, *replace(scenario, subjects=_NEW).draw(rng))}
    new = predict(dataset, "external")[0]
    fits = np.array([plausible_classes(held_out, each, 0.95) for each in calibrate(new.predicted, calibration)])
    for number, name in ((0, "Controls"), (1, "Patients")):
        yield Fired(name, 1 - fits[new.true == number, number].mean(), True, _CLASSES)
        yield Fired(name, 1 - fits[new.true != number, number].mean(), False, _CLASSES)


_CLASS_CELLS = {
    "40": Scenario(40, effect=1),
    "75 + 25, awkward": Scenario(100, (0.75, 0.25), effect=1, spread=1.5, skewed=True),
    "90 in three classes": Scenario(90, (1 / 3,) * 3, effect=1),
}

SECTION = Section(
    "One person against the cohort",
    f"Each cohort's norms or model are applied to {_NEW} new people.",
    {f"{subjects} reference subjects": partial(z_trial, subjects) for subjects in (10, 20, 50, 200)}
    | {name: partial(class_trial, scenario) for name, scenario in _CLASS_CELLS.items()},
    notes={
        _Z: "The share of healthy people's values, and then of values that were shifted by 3 SD. Long tails are those "
        "of Student's t with 5 degrees of freedom. By age, the mean is a parabola, the SD doubles from 20 to 80 years, "
        "and the norms are by age and sex.",
        _CLASSES: "How often a sheet with `--coverage 0.95` says that a result does not fit a class: for its members, "
        "and then for everybody else. A class needs 19 members for that.",
    },
    order=75,
)
