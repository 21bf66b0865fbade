"""The estimate's arithmetic, against times that are known. benchmarks/estimate.py compares it with real runs."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import yaml

from gadray import api
from gadray.errors import InputError
from gadray.job.schema import ModelEntry
from gadray.launch.venues import find_venue
from gadray.models.registry import MODELS
from gadray.pipeline.capacity import Cluster, NodeType, Placement
from gadray.pipeline.estimate import timing
from gadray.pipeline.estimate.costs import JobCost, ModelCost, measure_job
from gadray.pipeline.estimate.forecast import Forecast, Venue, slurm_time
from gadray.pipeline.estimate.model_timer import ModelTimer
from gadray.pipeline.estimate.replay import HELPER_START_S, TimedSearch, replay
from tests.conftest import ROOT
from tests.jobs import gadray_command, write_job

CORE, HOUR = Placement(1, 0.0), 3600
TPE_SEARCH = ((100.0,) * 30, *((100.0,) * 3,) * 20, (100.0,))


def cores(count, gpus=0):
    return Cluster((NodeType(count, gpus),))


def test_a_replay_takes_the_sum_on_one_core_and_the_chain_of_trials_on_many():
    searches = [TimedSearch(CORE, TPE_SEARCH)] * 4
    assert replay(searches, cores(1)) == 4 * 9100
    assert replay(searches, cores(4)) == replay(searches, cores(1000), side_by_side=False) == 9100
    assert replay(searches, cores(1000)) == HELPER_START_S + 22 * 100
    assert replay(searches, cores(12)) == HELPER_START_S + 31 * 100


def test_quick_fits_get_no_helpers_and_gpus_work_beside_the_cores():
    assert replay([TimedSearch(CORE, ((0.5,) * 30,))], cores(100)) == 15
    searches = [TimedSearch(CORE, ((30.0,),)), *[TimedSearch(Placement(1, 0.5), ((10.0,),))] * 8]
    assert replay(searches, cores(8, gpus=1)) == 40


@pytest.mark.parametrize(("law", "error"), [(lambda n: 0.1 + n / 1000, 0.01), (lambda n: (n / 300) ** 1.2, 0.35)])
def test_a_known_law_is_extrapolated_within_the_budget_and_failing_settings_are_left_out(monkeypatch, law, error):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(timing, "busy_clock", lambda: clock.now)

    def task(factor):
        def run(rows):
            clock.now += factor * law(rows) / bool(factor)
            return factor * law(rows)

        return run

    measured = timing.time_tasks([task(factor) for factor in (0, 1, 2, 3)], 10**6, budget_s=20)
    assert measured.at(50_000) == pytest.approx([factor * law(50_000) for factor in (1, 2, 3)], rel=error)
    assert clock.now < 30


def test_a_jobs_cost_follows_from_its_folds_windows_and_trials(tmp_path, monkeypatch):
    """Each fit is made to take 1 s for every 100 rows of its outer fold."""
    monkeypatch.setattr(ModelTimer, "_inner_fit", lambda self, params, length, rows: rows / 100)
    changes = {"windows": {"seconds": [1, 2], "overlap": 0}, "evaluation": {"folds": 3, "repeats": 2}}
    simulate = {"simulate": {"groups": {"HC": 9, "GAD": 9}, "seconds": 20}, "channels": ["F3", "F4"]}
    job = write_job(tmp_path, data=simulate, preprocess={"reject_uv": 10_000}, search={"trials": 5}, **changes)
    cost = measure_job(api.plan_job(job, data=None, store=None, overrides=(), quick=False), print, budget_s=1e-9)
    assert (cost.timed_recordings, cost.recordings) == (12, 18)
    training_rows = 18 * (20 + 10) * 2 / 3
    assert cost.models[0].seconds == pytest.approx(6 * (5 * 2 + 2) * training_rows / 100, rel=0.1)


def forecast(model, venue, fit_s):
    steps = tuple(tuple(fit_s for _ in step) for step in TPE_SEARCH)
    cost = ModelCost(ModelEntry(model=model), MODELS.load(model), [(steps, 8)], 0, 3 * fit_s)
    return " ".join(Forecast(JobCost(10, 10, 1, [cost]), venue).describe().split())


def test_it_says_when_a_job_cannot_end_in_its_limit_or_needs_a_gpu():
    venue = Venue("slurm.yaml", cores(8), limit_s=4 * HOUR, requeues=5)
    assert "Warning" not in forecast("linear", venue, 600)
    assert "linear 8 121 15 h" in forecast("linear", venue, 600)
    assert 'time: "1-07:00:00"' in forecast("linear", venue, 600)
    assert "cannot end within its time limit and 2 requeues" in forecast("linear", replace(venue, requeues=2), 600)
    assert "One trial of linear takes up to 6.0 h" in forecast("linear", venue, 2 * HOUR)
    assert "conv_gmlp needs a GPU to be practical" in forecast("conv_gmlp", venue, HOUR)
    on_gpus = forecast("conv_gmlp", replace(venue, cluster=cores(8, gpus=4)), HOUR)
    assert "Warning" not in on_gpus
    assert "assumed to be 50 times as fast" in on_gpus


@pytest.mark.parametrize(("seconds", "text"), [(1, "00:10:00"), (3601, "01:10:00"), (7201, "03:00:00")])
def test_a_time_limit_is_rounded_up(seconds, text):
    assert slurm_time(seconds) == text


def test_the_shipped_cluster_files_are_sized_without_being_contacted():
    assert find_venue(str(ROOT / "cluster/slurm.yaml")).cluster.slots(CORE) == 32
    assert find_venue(str(ROOT / "cluster/aws.yaml")).cluster.slots(CORE) == 128
    for cluster in ("http://127.0.0.1:8265", str(ROOT / "cluster/kuberay.yaml")):
        with pytest.raises(InputError, match="does not say how large"):
            find_venue(cluster)


def test_the_command_times_a_race_and_a_net_and_leaves_no_store(tmp_path):
    (tmp_path / "slurm.yaml").write_text(yaml.safe_dump({"backend": "slurm", "cpus_per_node": 4, "gpus_per_node": 1}))
    net = {"model": "eegnet", "trials": 0, "params": {"filters": 2}}
    booster = {"model": "lightgbm", "params": {"max_rounds": 5}}
    settings = {"data": {"channels": ["F3", "F4"]}, "windows": {"seconds": [2, 3, 4], "store_epochs": True}}
    job = write_job(tmp_path, models=[booster, net], search={"strategy": "race", "trials": 6}, **settings)
    result = gadray_command("estimate", job, "--cluster", tmp_path / "slurm.yaml")
    assert result.exit_code == 0, result.output
    rows = {line.split()[0]: line.split()[1:] for line in result.stdout.splitlines() if line}
    assert rows["lightgbm"][0] == rows["eegnet"][0] == "6"
    assert float(rows["total"][0]) > 0
    assert "(4 cores and 1 GPU)" in result.stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.yaml", "slurm.yaml"]
