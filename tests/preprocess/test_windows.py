import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gadray.io.recording import Stretch
from gadray.preprocess.signal import CleanSignal
from gadray.preprocess.windows import cut, window_samples


def signal_of(samples, stretches, unusable=()):
    return CleanSignal(np.asarray(samples, np.float32), 10, ("O1", "O2"), stretches, tuple(unusable))


def test_windows_start_anew_in_each_stretch_and_keep_the_recordings_time():
    signal = signal_of(np.zeros((2, 100)), (Stretch(0, 45, 0), Stretch(45, 60, 7), Stretch(60, 100, 20)))
    windows = cut(signal, 2, 0.5, 300)
    assert windows.first.tolist() == [0, 10, 20, 60, 70, 80]
    assert windows.start_s.tolist() == [0, 1, 2, 20, 21, 22]
    assert (windows.samples, windows.dropped) == (20, 0)


def test_a_recording_shorter_than_a_window_gives_none():
    windows = cut(signal_of(np.zeros((2, 19)), (Stretch(0, 19, 0),)), 2, 0, 300)
    assert (len(windows.first), len(windows.start_s), windows.dropped) == (0, 0, 0)


def test_a_length_is_rounded_to_the_nearest_sample():
    assert [window_samples(seconds, 100) for seconds in (0.29, 1.006, 0.001)] == [29, 101, 1]


@given(
    samples=st.integers(1, 30),
    overlap=st.floats(0, 0.95),
    reject_uv=st.none() | st.floats(1, 6),
    unusable=st.lists(st.tuples(st.integers(0, 119), st.integers(1, 20)), max_size=3),
)
def test_rejection_agrees_with_a_plain_loop(samples, overlap, reject_uv, unusable):
    values = np.random.default_rng(samples).standard_normal((2, 120)).astype(np.float32)
    ranges = [(first, first + length) for first, length in unusable]
    offered = range(0, 121 - samples, max(1, round(samples * (1 - overlap))))
    expected = [
        first
        for first in offered
        if all(stop <= first or begin >= first + samples for begin, stop in ranges)
        and (reject_uv is None or np.ptp(values[:, first : first + samples], axis=1).max() <= reject_uv)
    ]
    windows = cut(signal_of(values, (Stretch(0, 120, 0),), ranges), samples / 10, overlap, reject_uv)
    assert windows.first.tolist() == expected
    assert windows.dropped == len(offered) - len(expected)
