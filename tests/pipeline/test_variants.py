"""One submission for every combination of `vary`."""

import html
import re
from pathlib import Path

import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import gadray
from gadray.errors import InputError
from gadray.job.loading import load_job, variants
from tests.jobs import files_in, gadray_command, run_job, write_job

SCORE, GROUP = {"column": "hama", "task": "regression"}, {"column": "group", "task": "classification"}
VARY = {"preprocess.reference": ["keep", "average"], "target": [GROUP, SCORE]}
KEYS = {
    "data": {"channels": ["F3", "F4", "T7", "O1"]},
    "features": ["absolute_power"],
    "models": ["multiview"],
    "evaluation": {"permutations": 99, "controls": False},
}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return write_job(tmp_path_factory.mktemp("vary"), vary=VARY, search={"objective": "log_loss"}, **KEYS)


@pytest.fixture(scope="module")
def store(ray_cluster, job):
    return gadray.submit(job)


def test_a_variant_gives_the_numbers_of_its_own_job(store, tmp_path):
    row = store.variants().iloc[3]
    assert (row["preprocess.reference"], row["target"], row["metric"]) == ("average", "hama", "mae")
    alone = run_job(write_job(tmp_path, target=SCORE, preprocess={"reference": "average"}, **KEYS))
    pd.testing.assert_frame_equal(store.results(row["run"]), alone.results(), check_exact=True)
    main = alone.results().query("model == 'auto' and level == 'subject' and metric == 'mae'").iloc[0]
    assert row[["mean", "ci_low", "ci_high"]].tolist() == main[["mean", "ci_low", "ci_high"]].tolist()


def test_p_is_corrected_across_the_targets_of_each_setting(store):
    for _, rows in store.variants().groupby("preprocess.reference"):
        assert rows["p_holm"].tolist() == pytest.approx(multipletests(rows["p"], method="holm")[1])
        assert rows["better"].tolist() == (rows["p_holm"].round(12) < 0.05).tolist()


def test_the_report_leads_with_the_median_and_links_to_each_variants_own(store):
    table, report = store.variants(), Path(store.path, "reports", f"{store.info().id}.html")
    page, own = html.unescape(report.read_text("utf-8")), table[table["target"] == "group"]
    first = store.checks()["message"][0]
    assert f"median of {own['mean'].median():.2f}" in first and f"{own['better'].sum()} of the 2 beat chance" in first
    assert first in page and "Specification curve" in page and "each of 4 combinations" in page
    links = re.findall(r'href="([^"#:]+\.html)"', page)
    assert links == [f"{run}.html" for run in table["run"]] and all((report.parent / link).exists() for link in links)
    assert first[:60] in gadray_command("results", store.path).output


def test_a_second_submission_and_cleaning_leave_the_variants_whole(store, job):
    before, table = files_in(Path(store.path, "runs")), store.variants()
    gadray.submit(job)
    assert gadray_command("clean", store.path, "--yes").exit_code == 0
    assert files_in(Path(store.path, "runs")).keys() == before.keys()
    pd.testing.assert_frame_equal(gadray.open_store(store.path).variants(), table)


def test_export_asks_for_one_variant(store, tmp_path):
    with pytest.raises(InputError, match="variants"):
        gadray.export_model(store, "auto", tmp_path / "model.gadray")
    gadray.export_model(store, "auto", tmp_path / "model.gadray", run=store.variants()["run"][1])
    assert (tmp_path / "model.gadray").exists()


def test_a_dry_run_counts_them_and_set_pins_a_key(job):
    assert "4: preprocess.reference (2) x target (2)" in gadray_command("submit", job, "--dry-run").output
    pinned = variants(load_job(job, overrides=["preprocess.reference=average"]))
    assert [each.job.preprocess.reference for each in pinned] == ["average"] * 2


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"preprocess.referense": ["keep", "average"]}, "Did you mean 'reference'"),
        ({"preprocess.rate": [125, 40]}, "preprocess.rate 40"),
        ({"target.column": ["group", "grope"]}, "grope"),
        ({"evaluation.folds": [2, 20]}, "evaluation.folds 20"),
        ({"seed": list(range(21)), "evaluation.repeats": list(range(1, 11))}, "210 combinations"),
        ({"store": ["a", "b"]}, "share one store"),
        ({"seed": 3}, "vary.seed"),
    ],
)
def test_a_bad_combination_is_refused_before_anything_starts(tmp_path, vary, message):
    result = gadray_command("submit", write_job(tmp_path, vary=vary, **KEYS))
    assert result.exit_code == 2 and message in result.output and not (tmp_path / "store.zarr").exists()
