import importlib.util
from dataclasses import replace

import numpy as np
import pytest

from gadray.errors import InputError
from gadray.io.reader import read_recording
from gadray.io.sources import Source
from gadray.job.schema import DEFAULT_CHANNELS, Data, Preprocess
from gadray.preprocess.clean import clean
from gadray.preprocess.iclabel import check_iclabel
from gadray.preprocess.windows import cut
from tests.preprocess.signals import BLINK_WEIGHTS, POSTERIOR, blinks, brain, power, recording, share_removed
from tests.preprocess.test_real_cohorts import DASPS_CHANNELS

NONE, RULES, ICLABEL = (Preprocess(band=(1, 45), artifacts=name) for name in ("none", "ica", "iclabel"))


def test_blinks_are_removed_under_the_files_own_reference_and_at_an_unplaced_electrode():
    raw, channels = brain(40), (*DEFAULT_CHANNELS[:2], "X1", *DEFAULT_CHANNELS[3:])
    blinking = recording(raw + blinks(raw.shape[1]), channels=channels)
    signal, contaminated = clean(blinking, ICLABEL, 2**40), clean(blinking, NONE, 0).signal_uv
    original = clean(recording(raw), NONE, 0).signal_uv
    assert [reason.split(" (ICLabel ")[0] for reason in signal.components] == ["eye"]
    assert np.corrcoef(list(signal.component_maps[0].values()), BLINK_WEIGHTS)[0, 1] ** 2 > 0.98
    for rows in (slice(None), [2]):
        assert share_removed(signal.signal_uv[rows], contaminated[rows], original[rows]) > 0.85
    assert power(signal.signal_uv[POSTERIOR], (8, 13)) == pytest.approx(power(original[POSTERIOR], (8, 13)), rel=0.05)
    np.testing.assert_array_equal(signal.signal_uv, clean(blinking, ICLABEL, 2**40).signal_uv)


@pytest.mark.parametrize("rate_hz", [95, 127.7])
def test_any_rate_will_do(rate_hz):
    raw = brain(40, rate_hz=rate_hz)
    raw += blinks(raw.shape[1], rate_hz)
    assert clean(recording(raw, rate_hz), ICLABEL, 0).components[0].startswith("eye")


@pytest.mark.parametrize(("rows", "seconds", "why"), [(range(16), 10, "under 15 s"), ([0, 1] * 8, 20, "under 4")])
def test_it_says_when_it_has_too_little_to_work_on(rows, seconds, why):
    assert why in clean(recording(brain(seconds)[rows]), ICLABEL, 0).flags[-1]


def test_it_asks_for_positions_and_for_its_extra(monkeypatch):
    with pytest.raises(InputError, match="10-5 names"):
        check_iclabel(["TP9", "AF7", "AF8", "TP10", "X1"])
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"gadray\[iclabel\]"):
        check_iclabel(DEFAULT_CHANNELS)


@pytest.mark.slow
@pytest.mark.realdata
@pytest.mark.parametrize(("cohort", "step"), [("mumtaz-mdd", 3), ("miltiadous-dementia", 5), ("dasps", 2)])
def test_iclabel_beside_the_rules_on_real_cohorts(real_data, cohort, step):
    """With `-s`, this prints the comparison in docs/preprocessing.md."""
    channels = DASPS_CHANNELS if cohort == "dasps" else list(DEFAULT_CHANNELS)
    back = [channels.index(name) for name in ("O1", "O2", "P7", "P8")]
    like = {"AF3": "Fp1", "AF4": "Fp2", "FC5": "C3", "FC6": "C4"}
    blink_rows = [DEFAULT_CHANNELS.index(like.get(name, name)) for name in channels]
    rows = {"ica": [], "iclabel": []}
    for seed, path in enumerate(sorted((real_data / cohort).glob("*.edf"))[::step]):
        raw = read_recording(Source(str(path)), Data(path=".", channels=channels))
        added = blinks(raw.signal_uv.shape[1], raw.rate_hz, seed)[blink_rows]
        blinking, plain = replace(raw, signal_uv=raw.signal_uv + added), clean(raw, NONE, 0)
        windows, contaminated = cut(plain, 4, 0, "auto"), clean(blinking, NONE, 0).signal_uv
        kept = windows.first[:, None] + np.arange(windows.samples)
        for settings in (RULES, ICLABEL):
            signal = clean(raw, settings, 0)
            after, before = signal.signal_uv[:, kept], plain.signal_uv[:, kept]
            # What is left of the added blinks, by regression on them, so that other removals do not count.
            blink = contaminated - plain.signal_uv
            left = np.sum((clean(blinking, settings, 0).signal_uv - plain.signal_uv) * blink) / np.sum(blink**2)
            alpha, beta = (
                power(after[back], (8, 13)) / power(before[back], (8, 13)),
                power(after, (13, 30)) / power(before, (13, 30)),
            )
            rows[settings.artifacts].append((len(signal.components), alpha, beta, 1 - left**2))
    for name, values in rows.items():
        components, alpha, beta, removed = np.transpose(values)
        print(
            f"\n{cohort} {name}: n {len(values)}, components {components.mean():.1f}, "
            f"untouched {sum(components == 0)}, alpha kept {np.quantile(alpha, [0.5, 0.1]).round(2)}, "
            f"beta kept {np.quantile(beta, [0.5, 0.1]).round(2)}, "
            f"blinks removed {np.quantile(removed, [0.5, 0.1]).round(2)}"
        )
        assert np.median(alpha) > 0.5 and np.median(removed) > 0.5
