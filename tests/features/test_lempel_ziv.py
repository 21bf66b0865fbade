import numpy as np
import pytest
from antropy import lziv_complexity

from gadray.features.lempel_ziv import lempel_ziv
from gadray.preprocess.windows import cut
from tests.features.signals import BANDS, as_signal, feature, noise, plain_filter, split


def by_antropy(x):
    return lziv_complexity(x > np.median(x), normalize=True)


@pytest.mark.parametrize("samples", [32, 63, 64, 65, 250, 1001])
def test_it_equals_antropy_on_noise_rhythms_and_steps(samples):
    rng, time = np.random.default_rng(samples), np.arange(samples)
    x = np.vstack([rng.normal(size=(20, samples)), np.sin(time / 3), time, time % 2, rng.normal(size=samples).cumsum()])
    np.testing.assert_allclose(lempel_ziv(x), list(map(by_antropy, x)), rtol=1e-12)


def test_the_feature_is_that_of_each_band_window_and_channel():
    signal = as_signal(noise(2, 1000))
    values = feature("lempel_ziv").compute(split(signal), cut(signal, 4, 0, None))
    bands = np.array([plain_filter(signal.signal_uv, edges) for edges in BANDS.values()])
    expected = np.apply_along_axis(by_antropy, -1, bands.reshape(3, 2, 2, 500)).transpose(2, 0, 1)
    np.testing.assert_allclose(values, expected, rtol=1e-6)
