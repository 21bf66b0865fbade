import os

import pytest

from gadray.pipeline.search import stage
from tests.jobs import run_job, write_job


@pytest.mark.slow
@pytest.mark.parametrize("clashes", [True, False])
def test_on_macos_no_worker_searches_both_a_net_and_a_booster(ray_cluster, tmp_path, monkeypatch, clashes):
    class Noting(stage.SearchWorker):
        def reset_config(self, config):
            (tmp_path / f"worker {os.getpid()} {self._batches[config['batch']][1][0].entry}").touch()
            return super().reset_config(config)

    monkeypatch.setattr(stage, "SearchWorker", Noting)
    monkeypatch.setattr(stage, "_OPENMP_CLASHES", clashes)
    whole_node = {"resources": {"cpu": 2}}
    models = [
        {"model": "mlp", "params": {"max_epochs": 1, "min_steps": 1, "width": 8}, **whole_node},
        {"model": "lightgbm", **whole_node},
    ]
    data = {"simulate": {"groups": {"HC": 4, "GAD": 4}, "seconds": 8}, "channels": ["F3", "F4", "O1"]}
    run_job(write_job(tmp_path, data=data, models=models, search={"trials": 0}))
    noted = [path.name.split()[1:] for path in tmp_path.glob("worker *")]
    nets, boosters = ({pid for pid, entry in noted if entry == position} for position in "01")
    assert nets and boosters and nets.isdisjoint(boosters) == clashes
