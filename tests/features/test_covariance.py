import numpy as np
import pytest
from scipy.linalg import logm
from sklearn.covariance import ShrunkCovariance

from gadray.preprocess.windows import cut
from tests.features.signals import BANDS, as_signal, feature, noise, plain_analytic, split


@pytest.mark.parametrize("shrinkage", [0.001, 0.2])
def test_agrees_with_scikit_learn(shrinkage):
    signal = as_signal(noise())
    windows = cut(signal, 4, 0, None)
    values = feature("covariance", shrinkage=shrinkage).compute(split(signal), windows)
    for band, edges in enumerate(BANDS.values()):
        epochs = plain_analytic(signal, windows, edges).real
        expected = [ShrunkCovariance(shrinkage=shrinkage).fit(epoch.T).covariance_ for epoch in epochs]
        np.testing.assert_allclose(values[:, band], expected, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"shrinkage": 1e-5}])
@pytest.mark.parametrize("rank", [1, 60])
def test_is_positive_definite_at_low_rank(rank, options):
    x = np.random.default_rng(0).normal(size=(64, rank)) @ noise(rank, 500)
    signal = as_signal(x - x.mean(axis=0))
    values = feature("covariance", **options).compute(split(signal), cut(signal, 1, 0, None))
    np.testing.assert_array_equal(values, values.mT)
    assert np.linalg.eigvalsh(values.astype(float)).min() > 0


def test_the_table_is_the_upper_triangle_of_the_logarithm():
    signal = as_signal(noise(3))
    covariance = feature("covariance")
    values = covariance.compute(split(signal), cut(signal, 1, 0.95, None))
    table = covariance.table(values)
    assert covariance.items(signal.channels) == ["E0-E0", "E0-E1", "E0-E2", "E1-E1", "E1-E2", "E2-E2"]
    for row in (0, 300, -1):
        np.testing.assert_allclose(table[row, 2], logm(values[row, 2].astype(float))[np.triu_indices(3)], atol=1e-5)
