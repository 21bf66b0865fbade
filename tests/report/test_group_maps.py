import numpy as np
import pandas as pd
import pytest

from gadray.job.schema import DEFAULT_CHANNELS
from gadray.report.figures.group_maps import group_charts
from tests.pipeline.test_group_differences import COLUMNS, GROUP, NOISE, tables
from tests.report.test_figures import texts


@pytest.fixture
def charts(run_with):
    columns = [("absolute_power", *column[1:]) for column in COLUMNS]
    x = 10 + NOISE + 3 * np.outer(GROUP == "AD", np.arange(len(columns)) == 3)
    settings = {"evaluation": {"adjust_for": ["age"]}}
    found = tables(x, columns=columns, correction="max_t", age=np.arange(40) % 7, **settings)
    job = {"data": {"path": "x"}, "target": {"column": "group", "task": "classification"}, **settings}
    job |= {"features": ["absolute_power"], "models": ["linear"], "differences": {"correction": "max_t"}}
    return x, {chart.name: chart for chart in group_charts(run_with(job, DEFAULT_CHANNELS, **found))}


def test_the_first_panel_has_every_subject_of_the_strongest_finding(charts):
    x, by_name = charts
    axes = by_name["differences_subjects"].figure.axes[0]
    assert axes.get_title().startswith(f"theta, {COLUMNS[3][2]}: corrected p")
    dots = {line.get_label(): line.get_ydata() for line in axes.get_lines()}
    for group in ("HC", "AD"):
        np.testing.assert_array_equal(dots[group], x[group == GROUP, 3])


@pytest.mark.parametrize("related", [False, True])
def test_the_strongest_findings_name_a_negative_control_that_goes_with_the_target(run_with, related):
    columns = [("absolute_power", *column[1:]) for column in COLUMNS]
    controls = pd.DataFrame({"control": ["eyes", "lines"], "related": [False, related]})
    job = {
        "data": {"path": "x"},
        "target": {"column": "group", "task": "classification"},
        "features": ["absolute_power"],
    }
    run = run_with(job, DEFAULT_CHANNELS, **tables(10 + NOISE, columns=columns) | {"controls": controls})
    assert next(group_charts(run)).caption.endswith("go with the target too (lines).") == related


def test_captions_name_the_model_and_the_family_and_means_have_their_unit(charts):
    caption = charts[1]["differences_1"].caption
    assert all(words in caption for words in ("allowing for age", "the largest statistic", "its 32 tests"))
    assert any(text.endswith("µV²/Hz") for text in texts(charts[1]["means_1"]))
