import threading
from dataclasses import replace

import numpy as np
import pytest

from gadray.models.nets import batches
from gadray.models.registry import MODELS
from tests.models.nets.test_training import Saves, cohort, fitted

WINDOW_BYTES = 4 * 2 * 32


@pytest.fixture(autouse=True)
def small_buffers(monkeypatch):
    """A buffer of 64 windows, and runs of 8."""
    monkeypatch.setattr(batches, "BUFFER_BYTES", 64 * WINDOW_BYTES)
    monkeypatch.setattr(batches, "_RUN_BYTES", 8 * WINDOW_BYTES)


class Reader:
    def __init__(self, x):
        self._x, self.shape, self.reads = x, x.shape, []
        self.read_twice = threading.Event()

    def __getitem__(self, rows):
        self.reads.append(rows)
        if len(self.reads) == 2:
            self.read_twice.set()
        return self._x[rows]


def test_an_epoch_reads_each_chunk_about_once_and_a_buffer_ahead():
    x = np.random.default_rng(0).normal(size=(640, 2, 32))
    reader = Reader(x)
    buffers = batches.shuffled_buffers(reader, np.arange(640), 40, np.random.default_rng(0))
    read = batches.read_batches(reader, buffers)
    epoch = [next(read)]
    assert reader.read_twice.wait(30)
    epoch += read
    assert sorted(np.concatenate([rows for rows, _ in epoch])) == list(range(640))
    assert all(np.array_equal(windows, x[rows]) and len(rows) == 16 for rows, windows in epoch)
    assert sum(len(set(rows // 4)) for rows in reader.reads) == 160
    assert np.mean([len(set(rows // 8)) for rows, _ in epoch]) > 6  # A batch still mixes many runs.


def test_a_fit_on_buffers_is_that_in_memory_and_resumes_within_an_epoch():
    family, samples, saves = MODELS.load("eegnet"), cohort((2, 32), windows=10), Saves()
    lazy, params = replace(samples, x=Reader(samples.x)), family.smallest | {"batch_size": 16}
    expected = fitted(samples, params, family, checkpoint=saves)
    for checkpoint in (None, Saves(saves.states[6], 1e9)):
        model = fitted(lazy, params, family, checkpoint=checkpoint)
        assert model.save() == expected.save()
    np.testing.assert_array_equal(model.predict(lazy), expected.predict(samples))
    assert max(map(len, lazy.x.reads)) <= 64
