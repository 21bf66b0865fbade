from dataclasses import replace

import mne
import networkx as nx
import numpy as np
import pytest
from mne_connectivity import envelope_correlation, spectral_connectivity_time

from gadray.preprocess.windows import cut
from tests.features.signals import BANDS, RATE_HZ, as_signal, feature, noise, plain_analytic, split

PAIRS = np.triu_indices(5, 1)


@pytest.fixture(params=[False, True])
def case(request):
    """The band signals and windows, and SciPy's analytic signal as (window, channel, band, sample)."""
    x = noise()
    x[1] += np.roll(x[0], 3)
    signal = as_signal(x, breaks=(1009,))
    windows = cut(signal, 3, 0.5, None)
    analytic = [plain_analytic(signal, windows, edges, request.param) for edges in BANDS.values()]
    return split(signal, filter_each=request.param), windows, np.stack(analytic, axis=2)


def test_agrees_with_mne_connectivity(case):
    bands, windows, analytic = case
    times, centres = np.arange(windows.samples) / RATE_HZ, np.mean(list(BANDS.values()), axis=1)
    coefficients = mne.time_frequency.EpochsTFRArray(mne.create_info(5, RATE_HZ, "eeg"), analytic, times, centres)
    methods = {"wpli": "wpli", "coherence": "coh", "plv": "plv", "imaginary_coherence": "imcoh"}
    theirs = spectral_connectivity_time(coefficients, method=list(methods.values()), indices=PAIRS, verbose="error")
    expected = {name: result.get_data().swapaxes(1, 2) for name, result in zip(methods, theirs, strict=True)}
    for name in methods:
        np.testing.assert_allclose(feature(name).compute(bands, windows), np.abs(expected[name]), atol=1e-4)
    signed = feature("imaginary_coherence", signed=True).compute(bands, windows)
    np.testing.assert_allclose(signed, expected["imaginary_coherence"], atol=1e-4)
    assert signed[:, 1, 0].min() > 0  # E0 leads E1.


@pytest.mark.parametrize("orthogonalize", [True, False])
def test_envelope_correlation_agrees_with_mne_connectivity(case, orthogonalize):
    bands, windows, analytic = case
    values = feature("envelope_correlation", orthogonalize=orthogonalize).compute(bands, windows)
    for band in range(len(BANDS)):
        theirs = envelope_correlation(analytic[:, :, band], orthogonalize=orthogonalize and "pairwise", verbose="error")
        np.testing.assert_allclose(values[:, band], theirs.get_data("dense")[:, *PAIRS, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("wpli", 0), ("imaginary_coherence", 0), ("envelope_correlation", 0), ("coherence", 1), ("plv", 1)],
)
def test_one_source_seen_by_every_channel_has_no_lagged_connectivity(name, expected):
    signal = as_signal(noise(1) * [[1], [1], [-0.37], [12.3]])
    np.testing.assert_allclose(feature(name).compute(split(signal), cut(signal, 4, 0, None)), expected, atol=1e-4)


@pytest.mark.parametrize("of", ["wpli", "pli", {"feature": "envelope_correlation", "orthogonalize": False}])
def test_graph_measures_agree_with_networkx(of):
    x = noise(6)
    x[5] = x[4]  # Their PLI is 0: a missing edge.
    signal = as_signal(x)
    windows, graph = cut(signal, 10, 0, None), feature("graph", of=of)
    options = dict(of) if isinstance(of, dict) else {"feature": of}
    weights = np.abs(feature(options.pop("feature"), **options).compute(split(signal), windows))[1, 2].astype(float)
    network = nx.Graph()
    network.add_nodes_from(range(6))
    for i, j, weight in zip(*np.triu_indices(6, 1), weights, strict=True):
        if weight:
            network.add_edge(i, j, weight=weight, length=1 / weight)
    paths = dict(nx.all_pairs_dijkstra_path_length(network, weight="length"))
    expected = {
        "beta strength": [network.degree(node, "weight") for node in network],
        # networkx divides the weights by the largest.
        "beta clustering": [weights.max() * nx.clustering(network, node, "weight") for node in network],
        "beta efficiency": [sum(1 / d for d in paths[node].values() if d) / 5 for node in network],
    }
    values = dict(zip(graph.band_labels(BANDS, (4, 30)), graph.compute(split(signal), windows)[1], strict=True))
    for label, measure in expected.items():
        np.testing.assert_allclose(values[label], measure, rtol=1e-5)


def test_asymmetry_is_the_log_ratio_of_right_to_left_power():
    x = noise(1) * [[2], [1], [5], [1], [3], [1], [7]]
    signal = replace(as_signal(x), channels=("F4", "F3", "Cz", "FT9", "FT10", "E1", "E2"))
    asymmetry = feature("asymmetry")
    assert asymmetry.items(signal.channels) == ["F4-F3", "FT10-FT9"]
    values = asymmetry.compute(split(signal), cut(signal, 4, 0, None))
    np.testing.assert_allclose(values, np.broadcast_to(np.log([4, 9]), values.shape), atol=1e-4)
    with pytest.raises(ValueError, match="mirror image"):
        asymmetry.check_channels(["F3", "Cz", "O2"])
