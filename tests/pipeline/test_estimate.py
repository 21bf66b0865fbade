"""The estimate's arithmetic, against times that are known. benchmarks/estimate.py compares it with real runs."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from gadray import api
from gadray.errors import InputError
from gadray.job.schema import ModelEntry
from gadray.job.values import Dimension
from gadray.launch.venues import find_venue
from gadray.models.boosters.booster import EarlyStopping
from gadray.models.protocol import Context, Samples
from gadray.models.registry import MODELS
from gadray.pipeline.capacity import Cluster, NodeType, Placement
from gadray.pipeline.estimate import costs, operations, timing
from gadray.pipeline.estimate.costs import JobCost, ModelCost, measure_job
from gadray.pipeline.estimate.forecast import HELPER_START_S, Forecast, TimedSearch, Venue, replay, slurm_time
from gadray.pipeline.estimate.model_timer import ModelTimer
from gadray.pipeline.estimate.searches import observed_race, spread_settings, usual_race
from gadray.pipeline.estimate.timing import ExpectedLengths
from gadray.validation.model_spec import ModelSpec
from tests.conftest import ROOT
from tests.jobs import gadray_command, write_job
from tests.validation.test_race import cohort, searched, spy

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


def test_one_setting_that_grows_unlike_the_rest_does_not_bend_their_times(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(timing, "busy_clock", lambda: clock.now)

    def task(power):
        def run(rows):
            clock.now += 0.3
            return (rows / 96) ** power

        return run

    measured = timing.time_tasks([task(2), *(task(1) for _ in range(19))], 864, budget_s=12)
    assert measured.at(864)[:2] == pytest.approx([81, 9])
    assert measured.at(864)[-1] == pytest.approx(9)


def booster_spec(model="lightgbm"):
    estimator_class = MODELS.load(model)
    return ModelSpec(estimator_class, {}, dict(estimator_class.space), 30, 3, "mae", strategy="race")


@pytest.mark.parametrize(("rate", "pilot_rounds"), [(0.1, 1), (0.01, 1), (0.05, 16), (0.005, 32)])
def test_a_boosters_expected_rounds_are_those_of_its_stopping_rule(rate, pilot_rounds):
    estimator_class = MODELS.load("lightgbm")
    lengths, params = ExpectedLengths(estimator_class, by_subject=True), {"learning_rate": rate}
    for _ in range(300):
        lengths.add_pilot(pilot_rounds, 1.0)
    best, trained = pilot_rounds * 0.25 * 1.25 / rate, []
    rule = EarlyStopping.of(estimator_class.defaults | params)
    kept = rule.run(lambda index: trained.append(index) or abs(index + 1 - best))
    length = lengths.of(params)
    assert (length.trained, length.kept) == pytest.approx((len(trained), kept), rel=0.01)


@pytest.mark.parametrize(
    ("model", "name", "count"),
    [("xgboost", "max_rounds", 130), ("mlp", "max_epochs", 20), ("random_forest", "n_estimators", 500)],
)
def test_a_few_rounds_give_the_time_of_a_whole_fit_with_its_fixed_part_counted_once(model, name, count):
    length, asked = ExpectedLengths(MODELS.load(model), by_subject=True).of({}), []
    seconds = length.seconds(lambda params: asked.append(params[name]) or 5 + 0.1 * params[name], {}, length.trained)
    assert seconds == pytest.approx(5 + 0.1 * count)
    assert sum(asked) <= count / 5


def test_pilots_find_that_a_booster_trains_longer_on_a_planted_effect_than_on_noise():
    rng, subject = np.random.default_rng(0), np.arange(900)
    x, kept = rng.normal(size=(900, 3)).astype(np.float32), []
    for target in (x[:, 0] * x[:, 1], rng.normal(size=900)):
        timer = ModelTimer(booster_spec(), Samples(x, subject, subject, target), Context(), 900)
        timer.run_pilots(budget_s=60)
        kept.append(timer.lengths.of({"learning_rate": 0.05}).kept)
    without_pilots = ExpectedLengths(MODELS.load("lightgbm"), by_subject=True).of({"learning_rate": 0.05}).kept
    assert kept[0] > 1.5 * without_pilots > 2 * kept[1]


@pytest.mark.parametrize(("effect", "finalists"), [(0.01, 1), (30, 3)])
def test_pilot_races_do_the_work_of_real_ones(effect, finalists):
    model, samples = spy(effect), cohort()
    for seed in (0, 1):
        search = searched(model, context=Context(seed=seed))
    cheap_fits = model.fits.count(160)
    spec = ModelSpec(model, {}, {"a": Dimension(uniform=(0, 1))}, 30, 3, "mae", strategy="race")
    pilots = ModelTimer(spec, samples, Context(), len(samples)).pilot_races(race_s=0, budget_s=0)
    work = observed_race(spec, pilots)
    assert len(pilots) * work.trials * (1 + 2 * work.later_folds) == pytest.approx(cheap_fits)
    assert work.finalists == finalists
    assert search.winner.params in work.finalist_settings


def test_no_pilot_race_runs_on_a_small_part_of_the_cohort_or_beyond_the_budget():
    assert ModelTimer(booster_spec(), cohort(), Context(), 10**5).pilot_races(race_s=1, budget_s=60) == []
    assert ModelTimer(booster_spec(), cohort(), Context(), 960).pilot_races(race_s=40, budget_s=60) == []


def test_the_timed_settings_cover_the_space_and_a_races_finalists_are_cheaper():
    spec = booster_spec("xgboost")
    settings, finalists = spread_settings(spec), usual_race(spec, by_subject=True).finalist_settings
    depths, rates = ([params[name] for params in settings] for name in ("max_depth", "learning_rate"))
    assert sorted(depths) == list(range(3, 11))
    assert np.histogram(rates, np.geomspace(0.005, 0.1, 9))[0].tolist() == [1] * 8
    assert [params["max_depth"] for params in finalists] == depths
    assert np.median([params["learning_rate"] for params in finalists]) > 1.5 * np.median(rates)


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


def test_a_large_nets_step_is_counted_and_never_run(monkeypatch):
    """A block's three products, twice more in the backward pass. Of the last projection, only a mean is needed."""
    monkeypatch.setattr(operations, "_speeds", lambda: (1.0, 0.0))
    net = MODELS.load("conv_gmlp")({"d_channel": 256, "num_layers": 100, "d_ffn": 768, "batch_size": 10**5}, Context())
    by_hand = 100 * 3 * 2 * 10**5 * 480 * 768 * (2 * 256 + 480 + 256)
    assert operations.seconds_per_step(net, (480,)) == pytest.approx(by_hand, rel=0.005)


def test_a_counted_net_trains_for_at_least_min_steps_and_its_patience(monkeypatch):
    monkeypatch.setattr(operations, "seconds_per_step", lambda net, shape: 10.0)
    spec = ModelSpec(MODELS.load("conv_gmlp"), {"batch_size": 27}, {}, 0, 3, "mae")
    timer = ModelTimer(spec, cohort(), Context(), 9000)
    timed = timer.inner_fits([spec.fixed], budget_s=12)
    assert timed.mean_at(9000) == pytest.approx(1.15 * 10 * 20 * 200)
    assert timed.mean_at(9000 / 32) == pytest.approx(1.15 * 10 * (200 + 10 * 200 / 32), rel=0.01)
    assert timer.testing([spec.fixed], 0.25, 12) is None


def test_an_ensemble_costs_its_thirty_boosters_and_a_shared_selection_counts_once(tmp_path, monkeypatch):
    """Each round is made to take 1 ms for each row. Many models time each booster once for each width."""
    timed = []

    def inner_fit(self, params, length, rows):
        if length is None:  # The baseline.
            return 0.0
        timed.append((self._spec.estimator_class.__name__, self._samples.x.shape[1], self._context.by_subject))
        return rows * length.trained / 1000

    monkeypatch.setattr(ModelTimer, "_inner_fit", inner_fit)
    monkeypatch.setattr(ModelTimer, "_pilots", lambda self, budget_s: [])
    monkeypatch.setattr(ModelTimer, "_test", lambda *given: 0.0)
    monkeypatch.setattr("gadray.pipeline.estimate.searches._SEARCH_OVERHEAD_S", 0)
    joint = {"method": "joint", "repeats": 2, "sizes": [2]}
    selected = [{"model": name, "name": f"{name}_selected", "select": joint} for name in ("lightgbm", "xgboost")]
    job = write_job(
        tmp_path,
        data={"channels": ["F3", "F4"]},
        target={"column": "hama", "task": "regression"},
        models=["lightgbm", "ensemble", *selected],
        search={"trials": 0},
        evaluation={"splits": ["subject", "segment"]},
    )
    cost = measure_job(api.plan_job(job, data=None, store=None, overrides=(), quick=False), print, budget_s=1e-9)
    booster, ensemble, first, second, _ = cost.models
    assert ensemble.seconds == pytest.approx(30 * 0.8 * booster.seconds, rel=0.25)
    assert first.selection_s > booster.seconds and second.selection_s == 0
    assert len(set(timed)) == len({each[:2] for each in timed}) == 6


@pytest.mark.parametrize(("on_workers", "steps"), [(False, [1]), (True, [6])])
def test_each_fold_of_a_shared_permutation_test_costs_a_fit_and_its_solving(tmp_path, monkeypatch, on_workers, steps):
    """Solving is made to take 2 s on two thirds of the cohort, and each of the 12 searches 7 s."""
    monkeypatch.setattr(costs, "busy_clock", iter([0, 3, 3, 4]).__next__)
    monkeypatch.setattr(costs, "search_steps", lambda spec, timed, rows, explains: ((7.0,),))
    monkeypatch.setattr(costs, "needs_workers", lambda recordings, fits: on_workers)
    simulate = {"simulate": {"groups": {"HC": 9, "GAD": 9}, "seconds": 20}, "channels": ["F3", "F4"]}
    changes = {"models": ["multiview"], "features": ["relative_power"], "search": {"trials": 0}}
    evaluation = {"folds": 3, "repeats": 2, "splits": ["subject"], "permutations": 19, "learning_curve": [0.5]}
    job = write_job(tmp_path, data=simulate, evaluation=evaluation, **changes)
    cost = measure_job(api.plan_job(job, data=None, store=None, overrides=(), quick=False), print, budget_s=1e-9)
    assert [len(step) for step in cost.permutations] == steps
    with_test, without = (Forecast(each, Venue("", cores(4))) for each in (cost, replace(cost, permutations=())))
    assert with_test.wall_s - without.wall_s == pytest.approx(2 * 10 if on_workers else 6 * 10)
    assert "permutation test 0.017" in " ".join(with_test.describe().split())


def test_cheap_searches_that_share_a_batch_run_in_turn_on_any_cluster():
    def wall_s(per_batch):
        cost = ModelCost(ModelEntry(model="knn"), MODELS.load("knn"), [(((2.0,),), 15)], 0, 2, per_batch)
        return Forecast(JobCost(10, 10, 1, [cost]), Venue("", cores(100))).wall_s

    assert [wall_s(per_batch) - wall_s(1) for per_batch in (4, 20)] == [6, 28]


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
