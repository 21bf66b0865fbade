import numpy as np
import pytest
from scipy.signal import periodogram

from gadray.preprocess.windows import cut
from tests.features.signals import BANDS, BROADBAND, RATE_HZ, as_signal, feature, noise, split


def plain_density(epochs, edges):
    hz, density = periodogram(epochs.astype(float), RATE_HZ, window="boxcar")
    hz = hz.round(9)
    return density[..., (hz >= edges[0]) & (hz < edges[1])].mean(axis=-1)


@pytest.mark.parametrize("seconds", [0.6, 1, 2.5, 3, 4, 7, 10])
def test_agrees_with_scipys_periodogram(seconds):
    signal = as_signal(noise())
    windows = cut(signal, seconds, 0.5, None)
    epochs = np.array([signal.signal_uv[:, first : first + windows.samples] for first in windows.first])
    absolute = np.stack([plain_density(epochs, edges) for edges in BANDS.values()], axis=1)
    relative = absolute / plain_density(epochs, BROADBAND)[:, None]
    np.testing.assert_allclose(feature("absolute_power").compute(split(signal), windows), absolute, rtol=1e-4)
    np.testing.assert_allclose(feature("relative_power").compute(split(signal), windows), relative, rtol=1e-4)


def test_a_sine_on_an_edge_belongs_to_the_upper_band_with_its_whole_power():
    signal = as_signal(np.tile(10 * np.sin(2 * np.pi * 8 * np.arange(500) / RATE_HZ), (2, 1)))
    density = feature("absolute_power").compute(split(signal), cut(signal, 4, 0, None))[0, :, 0]
    np.testing.assert_allclose(density, [0, 10**2 / 2 / (10 - 8), 0], atol=1e-4)


@pytest.mark.parametrize("name", ["absolute_power", "relative_power"])
def test_a_band_without_a_bin_is_refused(name):
    feature(name).check([63, 500], RATE_HZ, BANDS)
    with pytest.raises(ValueError, match=r"0\.4 s window.*none in alpha1.*0\.5 s or more"):
        feature(name).check([500, 50], RATE_HZ, BANDS)


def test_models_get_the_logarithm_of_absolute_power():
    np.testing.assert_allclose(feature("absolute_power").table(np.float32([[[0.1, 1000]]])), [[[-1, 3]]], 1e-6)
