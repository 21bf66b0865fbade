from dataclasses import replace

import numpy as np
import pytest
from pyriemann.tangentspace import TangentSpace as PeerTangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gadray.models.classic.tangent_space import TangentSpace
from gadray.models.protocol import Context, Samples
from tests.models.cohorts import fitted

CHANNELS, WINDOWS = 6, 5


def cohort(seed, project=lambda rng: np.eye(CHANNELS)):
    """Class 1 is stronger at one channel of the second band. `project` makes a subject's filter."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(24), WINDOWS)
    signals = rng.normal(size=(len(subject), 2, CHANNELS, 100))
    signals[subject % 2 == 1, 1, 0] *= 2
    signals = np.stack([project(rng) for _ in range(24)])[subject, None] @ signals
    return Samples((signals @ signals.mT / 100).astype(np.float32), subject, subject, subject % 2)


def predicted(train, test, context=None, **params):
    return fitted(TangentSpace, params, context or Context(2), train).predict(test)


def test_the_window_level_is_pyriemann_s_pipeline():
    train, test = (replace(samples, x=samples.x[:, 1:]) for samples in (cohort(0), cohort(1)))
    penalty = 0.1 * 21 * WINDOWS
    peer = make_pipeline(PeerTangentSpace(), StandardScaler(), LogisticRegression(alpha=penalty))
    expected = peer.fit(train.x[:, 0].astype(float), train.y).predict_proba(test.x[:, 0].astype(float))
    np.testing.assert_allclose(predicted(train, test, level="window", shrinkage=1e-6), expected, atol=2e-3)


def test_the_recording_level_ignores_each_recording_s_gain():
    train, test = cohort(0), cohort(1)
    gains = np.random.default_rng(0).lognormal(0, 3, 24)[train.recording, None, None, None]
    amplified = [replace(samples, x=samples.x * gains) for samples in (train, test)]
    expected = predicted(train, test, level="recording")
    np.testing.assert_allclose(predicted(*amplified, level="recording"), expected, atol=1e-4)
    assert np.ptp(expected.reshape(24, WINDOWS, 2), axis=1).max() == 0


def test_the_recording_level_keeps_the_bands_relative_power():
    def stronger_band(samples):
        scale = np.stack([np.ones(len(samples)), 1.0 + (samples.subject < 12)], axis=1)[..., None, None]
        return replace(samples, x=samples.x[:, [0, 0]] * scale, y=(samples.subject < 12).astype(int))

    train, test = stronger_band(cohort(0)), stronger_band(cohort(1))
    assert np.mean(predicted(train, test, level="recording").argmax(axis=1) == test.y) > 0.9


def test_both_is_the_mean_of_the_levels():
    train, test = cohort(0), cohort(1)
    levels = [predicted(train, test, level=level) for level in ("window", "recording")]
    np.testing.assert_allclose(predicted(train, test, level="both"), np.mean(levels, axis=0))


def average_reference(rng):
    return np.eye(CHANNELS) - 1 / CHANNELS


def component_removed(rng):
    direction = np.r_[0, rng.normal(size=CHANNELS - 1)]
    return np.eye(CHANNELS) - np.outer(direction, direction) / (direction @ direction)


@pytest.mark.parametrize("level", ["window", "recording"])
@pytest.mark.parametrize(("project", "accuracy"), [(average_reference, 0.9), (component_removed, 0.7)])
def test_learns_from_matrices_of_low_rank(project, accuracy, level):
    """A direction missing in everyone costs nothing. One of six, another in each subject, is large noise."""
    train, test = cohort(0, project), cohort(1, project)
    assert np.mean(predicted(train, test, level=level).argmax(axis=1) == test.y) > accuracy


def test_shared_projections_change_no_trial():
    train, test, shared = cohort(0), cohort(1), Context(2)
    for params in [{}, {"alpha": 3}, {"shrinkage": 0.3, "level": "window"}, {}]:
        np.testing.assert_array_equal(predicted(train, test, shared, **params), predicted(train, test, **params))


@pytest.mark.parametrize("level", ["window", "recording", "both"])
def test_importance_is_largest_at_the_planted_band_and_channel(level):
    weights = fitted(TangentSpace, {"level": level}, Context(2), cohort(0)).explain(cohort(1))
    assert weights.shape == (2 * 21,)
    assert weights.argmax() == 21  # The first of the second band's upper triangle.
