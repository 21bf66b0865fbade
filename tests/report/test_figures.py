from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.contour import ContourSet
from sklearn.metrics import roc_auc_score

from gadray.features.registry import FEATURES
from gadray.job.schema import DEFAULT_CHANNELS, FeatureEntry
from gadray.models.inputs import feature_table
from gadray.report.figures.group_maps import group_charts
from gadray.report.figures.importance import importance_charts
from gadray.report.figures.participants import spectrum_chart
from gadray.report.figures.predictions import mean_roc, prediction_chart
from gadray.report.figures.search import search_charts
from gadray.report.figures.topomaps import HeadGrid, colour_scale, project_electrodes
from gadray.report.run_tables import outlying_spectra

ELECTRODES = project_electrodes(DEFAULT_CHANNELS)


def texts(chart):
    return [text.get_text() for text in chart.figure.axes[0].texts]


def test_the_head_has_its_nose_up_and_its_left_on_the_left():
    places = project_electrodes(["Fpz", "Oz", "T7", "T8", "Cz", "unknown"])
    expected = {"Fpz": (0, 0.85), "Oz": (0, -0.85), "T7": (-0.85, 0), "T8": (0.85, 0), "Cz": (0, 0)}
    assert places.keys() == expected.keys()
    np.testing.assert_allclose(list(places.values()), list(expected.values()), atol=0.2)


def test_a_map_peaks_at_the_electrode_with_the_largest_value():
    grid = HeadGrid(ELECTRODES, ["a", "b"], ["x", "y"])
    grid.map(grid.at(1, 1), {name: float(name == "P3") for name in ELECTRODES}, colour_scale("Reds", 0, 1))
    (filled,) = [artist for artist in grid.figure.axes[0].collections if isinstance(artist, ContourSet)]
    peak = next(path for path in reversed(filled.get_paths()) if len(path.vertices)).vertices.mean(axis=0)
    np.testing.assert_allclose(peak - grid.at(1, 1), ELECTRODES["P3"], atol=0.08)


def with_feature(run_with, feature, planted=lambda rows: rows.index == 0, **tables):
    """A run of one feature, whose planted rows differ between the groups."""
    job = {"data": {"path": "x"}, "target": {"column": "group", "task": "classification"}, "features": [feature]}
    inputs = feature_table(run_with(job).job, [FeatureEntry(feature=feature)])
    rows = pd.DataFrame(inputs.columns(DEFAULT_CHANNELS), columns=["feature", "band", "item"]).assign(window=2.0)
    p = np.where(planted(rows), 1e-6, 0.5)
    return run_with(job, DEFAULT_CHANNELS, group_differences=rows.assign(effect=(p < 0.5) + 0.1, p=p, q=p), **tables)


@pytest.mark.parametrize("feature", [name for name in FEATURES.built_in if name != "microstates"])
def test_every_feature_of_electrodes_has_its_maps(run_with, feature):
    (chart,) = group_charts(with_feature(run_with, feature))
    titles = {"aperiodic": "exponent", "alpha_peak": "frequency", "graph": "beta clustering"}
    assert titles.get(feature, "beta (13-30 Hz)") in texts(chart)
    drawn = {type(artist).__name__ for artist in chart.figure.axes[0].collections}
    assert ("QuadContourSet" in drawn) == (feature != "asymmetry")


def test_a_planted_imaginary_part_is_the_one_solid_line_in_its_band(run_with):
    run = with_feature(run_with, "cross_spectrum", lambda rows: rows.index == rows.index[rows["item"] == "O2-F3"][-1])
    (chart,) = group_charts(run)
    assert [text for text in texts(chart) if "q <" in text] == [f"{n} of 120 at q < 0.05" for n in (0, 0, 0, 1)]
    lines = [artist for artist in chart.figure.axes[0].collections if isinstance(artist, LineCollection)][-1]
    strongest = lines.get_segments()[-1]
    np.testing.assert_allclose(strongest[1] - strongest[0], ELECTRODES["O2"] - ELECTRODES["F3"])


def test_relative_change_is_against_the_first_group(run_with):
    items = [f"{a}-{b}" for a, b in combinations(DEFAULT_CHANNELS, 2)]
    rows = pd.DataFrame({"window": 2.0, "feature": "pli", "band": "beta", "item": items})
    means = pd.concat(
        [
            rows.assign(group="HC", mean=0.2, relative_change=0),
            rows.assign(group="GAD", mean=0.25, relative_change=0.25),
        ]
    )
    _, chart = group_charts(with_feature(run_with, "pli", group_means=means))
    assert {"HC", "GAD", "GAD, change", "0.2 to 0.25"} <= set(texts(chart))
    assert chart.figure.axes[1].get_ylim() == pytest.approx((-25, 25))


def test_the_area_under_the_mean_roc_is_the_auc_within_folds():
    rng = np.random.default_rng(0)
    positive, fold = np.arange(120) % 3 == 0, np.arange(120) // 30
    score = np.round(positive + rng.normal(size=120), 1) + 5 * fold  # With ties, and folds that must not be pooled.
    expected = np.mean([roc_auc_score(positive[fold == number], score[fold == number]) for number in range(4)])
    assert np.trapezoid(mean_roc(positive, score, fold), dx=1 / 200) == pytest.approx(expected, abs=0.004)


def test_leave_one_out_has_no_roc_curve(run_with):
    predictions = run_with().table("predictions")
    chart = prediction_chart(run_with(predictions=predictions.assign(fold=pd.factorize(predictions["subject"])[0])))
    assert chart.title == "Confusion matrix" and len(chart.figure.axes) == 1


def test_outlying_spectra_are_named_but_a_group_effect_is_not(run_with):
    recordings, frequencies = run_with().used, np.arange(4, 30.5, 0.5)
    rng, names = np.random.default_rng(0), list(recordings["recording"])
    decibels = -10 * np.log10(frequencies) + rng.normal(0, 2, (12, 1)) + rng.normal(0, 1, (12, len(frequencies)))
    decibels[(recordings["target"] == "GAD").to_numpy()] += 15
    decibels[2] += 60  # Another unit.
    decibels[9, frequencies > 15] += 20  # Muscle.
    power = pd.DataFrame(
        10 ** (decibels / 10), pd.Index(names, name="recording"), pd.Index(frequencies, name="frequency")
    )
    run = run_with(spectra=power.stack().rename("power").reset_index())
    assert list(outlying_spectra(run).index) == [names[2], names[9]]
    chart = spectrum_chart(run)
    assert f"{names[2]} and {names[9]}." in chart.caption
    of_groups, of_outliers = ({line.get_color() for line in axes.lines} for axes in chart.figure.axes)
    assert of_outliers and not of_groups & of_outliers


@pytest.mark.parametrize(
    ("p", "smallest_p", "discs", "words"),
    [(0.01, 0.01, 2, "Only weights that exceed"), (0.4, 0.01, 0, "no single weight"), (1, 1, 0, "were not tested")],
)
def test_importance_maps_show_only_what_exceeds_permuted_labels(run_with, p, smallest_p, discs, words):
    items = [f"{a}-{b}" for a, b in combinations(DEFAULT_CHANNELS, 2)]
    names = {"model": "linear", "window": 2.0, "split": "subject", "method": "shap", "feature": "pli", "band": "beta"}
    weights = pd.DataFrame(
        names | {"item": items, "weight": 0.005, "chance": 1 / 120, "null_weight": 1 / 120, "p": 1.0}
    )
    weights.loc[3, "weight"] = 0.3  # The largest weight is not the one that passes.
    weights.loc[7, ["weight", "p"]] = 0.1, p
    permutations = pd.DataFrame({"smallest_p": [smallest_p]})
    _, chart = importance_charts(run_with(None, DEFAULT_CHANNELS, importance=weights, permutations=permutations))
    drawn = chart.figure.axes[0].collections
    centres = [point for artist in drawn if isinstance(artist, PathCollection) for point in artist.get_offsets()]
    assert words in chart.caption and len(centres) == discs
    if discs:
        np.testing.assert_allclose(centres, [ELECTRODES[name] for name in items[7].split("-")])
        assert [len(artist.get_segments()) for artist in drawn if isinstance(artist, LineCollection)] == [1]


def test_the_figures_of_a_race_show_its_screened_trials_and_mark_its_finalist(run_with):
    run, status = run_with(), ["screened", "dropped", "screened", "screened", "ok"]
    where = {"model": run.job.models[0].label, "window": run.window, "split": "subject", "repeat": 0, "fold": 0}
    params = [f'{{"depth": {depth}}}' for depth in (1, 2, 3, 4, 3)]
    scores = [0.5, 0.1, 0.7, 0.6, 0.8]
    trials = pd.DataFrame(where | {"trial": range(5), "params": params, "score": scores, "status": status})
    charts = {chart.name: chart for chart in search_charts(run_with(trials=trials))}
    dots, stars = (each.get_offsets().tolist() for each in charts["trials"].figure.axes[0].collections)
    assert (dots, stars) == ([[1, 0.5], [3, 0.7], [4, 0.6]], [[5, 0.8]])
    assert "1 trial that the race dropped" in charts["trials"].caption
    assert charts["hyperparameters"].figure.axes[0].collections[0].get_offsets()[:, 1].tolist() == [0.5, 0.7, 0.6]


def test_no_line_crosses_an_electrodes_name():
    grid = HeadGrid(ELECTRODES, ["pairs"], ["beta"])
    grid.edges(grid.at(0, 0), [("T7", "T8", 1, True)], colour_scale("Reds", 0, 1), labelled=True)
    axes = grid.figure.axes[0]
    names = [text.get_position()[0] for text in axes.texts if text.get_text() in ELECTRODES]
    assert len(names) == len(ELECTRODES) and axes.get_xlim()[0] < min(names) and max(names) < -1
