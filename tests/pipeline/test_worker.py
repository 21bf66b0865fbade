from dataclasses import replace

import numpy as np

from gadray.job.loading import load_job
from gadray.pipeline.plan.feature_arrays import required_arrays
from gadray.pipeline.plan.run_plan import make_plan
from gadray.pipeline.prepare import worker
from gadray.store.files import Files
from gadray.store.recordings import EPOCHS, StoredRecording


def test_a_worker_that_is_overtaken_cuts_its_arrays_from_the_signal_that_stands(tmp_path, monkeypatch):
    job = {
        "store": str(tmp_path),
        "data": {"simulate": {"groups": {"HC": 1}, "seconds": 20}},
        "preprocess": {"artifacts": "none", "reject_uv": None},
        "windows": {"seconds": [4], "store_epochs": [4]},
    }
    plan = make_plan(load_job(job))
    (entry,), files, required = plan.cohort.usable, Files(plan.job.store), required_arrays(plan.job)
    keys, clean = (plan.input_hashes[entry.recording], plan.signal_key(entry)), worker.clean

    def clean_while_another_publishes(*arguments):
        monkeypatch.undo()
        worker.prepare_recording(plan.job, {}, entry.source, *keys)
        signal = clean(*arguments)
        return replace(signal, signal_uv=2 * signal.signal_uv)  # Stands for another CPU's rounding.

    monkeypatch.setattr(worker, "clean", clean_while_another_publishes)
    worker.prepare_recording(plan.job, required, entry.source, *keys)

    stored = StoredRecording(files, keys[1])
    spans = stored.spans([spec.key for spec in required])
    assert len(spans) == 2
    (spec,) = (spec for spec in required if spec.name == EPOCHS)
    first_window = spans[spec.key, 4].values(files)[0, spec.bands.index("broadband")]
    np.testing.assert_array_equal(first_window, stored.read_signal().signal_uv[:, :500])
