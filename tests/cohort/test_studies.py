"""Sixteen situations from real studies, each as a small cohort of simulated noise with one right outcome.

Each goes the way of a run, without Ray: the job file, the table, the headers, the signal, cleaning and windows.
"""

import json
import struct

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from gadray.cohort.inspection import inspect_cohort
from gadray.cohort.loading import load_recording
from gadray.cohort.overview import overview
from gadray.job.loading import load_job
from gadray.job.schema import DEFAULT_CHANNELS
from gadray.preprocess.clean import clean
from gadray.preprocess.filters import band_pass
from gadray.preprocess.windows import cut
from tests.cohort.folders import SCORE, noted, reasons, targets
from tests.io.recording_files import reads_neuroscan
from tests.jobs import gadray_command

RATE = 250
SIXTEEN = list(DEFAULT_CHANNELS)
NINETEEN = [*SIXTEEN, "Fz", "Cz", "Pz"]
HEADBAND = ["TP9", "AF7", "AF8", "TP10"]
SCORES = [13, 22, 17, 25, 15, 18, 19, 30, 12, 27, 21, 16]
TWELVE = [f"sub-{number:02}" for number in range(1, 13)]


def eeg(channels=16, seconds=60, seed=0, rate=RATE, alpha=1.5):
    """Return pink noise with an alpha peak, (channel, sample) in microvolts."""
    samples = seconds * rate
    hz = np.fft.rfftfreq(samples, 1 / rate)
    shape = np.maximum(hz, 1) ** -0.5 + alpha * np.exp(-((hz - 10) ** 2))
    noise = np.random.default_rng(seed).standard_normal((channels, samples))
    return 80 * np.fft.irfft(np.fft.rfft(noise) * shape, samples)


def write_edf(path, signal, labels=SIXTEEN, annotations=()):
    path.parent.mkdir(parents=True, exist_ok=True)
    pairs = zip(signal, labels, strict=True)
    signals = [edfio.EdfSignal(row, RATE, label=label, physical_dimension="uV") for row, label in pairs]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(*each) for each in annotations] or None).write(path)


def write_tsv(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(columns).to_csv(path, sep="\t", index=False)


def write_people(folder, ids=("S01",), **columns):
    write_tsv(folder / "participants.tsv", participant_id=list(ids), **columns)


def bids_path(folder, subject, ending="eeg.edf", session=None, extra=""):
    parts = [subject, f"ses-{session}"] if session else [subject]
    return folder.joinpath(*parts, "eeg", "_".join(parts) + f"_task-rest{extra}_{ending}")


def write_twelve(folder, sessions=(None,)):
    for number, subject in enumerate(TWELVE):
        for visit, session in enumerate(sessions):
            write_edf(bids_path(folder, subject, session=session), eeg(seconds=10, seed=2 * number + visit))


def write_two_visits(folder, later_scores):
    write_twelve(folder, ("pre", "post"))
    write_people(folder, TWELVE * 2, session_id=["ses-pre"] * 12 + ["ses-post"] * 12, hama=SCORES + later_scores)


class Study:
    def __init__(self, folder, data=None, preprocess=None, **sections):
        content = {"data": {"path": ".", **(data or {})}, "preprocess": {"artifacts": "none", **(preprocess or {})}}
        self.path = folder / "job.yaml"
        self.path.write_text(json.dumps(content | sections))
        inspection = inspect_cohort(load_job(self.path))
        self.job, self.cohort, self.text = inspection.job, inspection.cohort, overview(inspection.job, inspection)

    def recording(self, subject):
        (entry,) = (entry for entry in self.cohort.entries if entry.subject == subject)
        assert entry.reason is None
        return load_recording(entry.source, self.job.data)

    def signal(self, subject):
        return clean(self.recording(subject), self.job.preprocess, 0)

    def starts(self, subject):
        return cut(self.signal(subject), 10, 0, self.job.preprocess.reject_uv).start_s.tolist()


def matrix_study(folder, rate, columns, channels):
    return Study(folder, {"channels": channels, "matrix": {"rate": rate, "channels": columns}})


def test_a_visit_without_a_score_never_gets_the_earlier_one(tmp_path):
    write_two_visits(tmp_path, ["n/a"] * 12)
    study = Study(tmp_path, {"session": "post"}, target=SCORE)
    assert [(entry.target, "'hama' is missing" in entry.reason) for entry in study.cohort.entries] == [
        (None, True)
    ] * 12
    assert gadray_command("check", "--job", study.path).exit_code == 2


def test_the_session_picks_the_rows_too(tmp_path):
    write_two_visits(tmp_path, [score // 3 for score in SCORES])
    cohort = Study(tmp_path, {"session": "pre"}, target=SCORE).cohort
    assert [(entry.target, "ses-pre" in entry.recording) for entry in cohort.entries] == [(s, True) for s in SCORES]


def test_two_codes_for_missing_are_both_named(tmp_path):
    write_twelve(tmp_path)
    write_people(tmp_path, TWELVE, hama=[998, 999, *SCORES[2:]])
    assert "data.missing: [998, 999]" in Study(tmp_path, target=SCORE).text
    assert list(targets(Study(tmp_path, {"missing": [998, 999]}, target=SCORE).cohort).values()) == SCORES[2:]


def test_the_null_of_spss_is_missing(tmp_path):
    write_twelve(tmp_path)
    write_people(tmp_path, TWELVE, hama=["#NULL!", *SCORES[1:]])
    assert list(targets(Study(tmp_path, target=SCORE).cohort).values()) == SCORES[1:]


def test_the_phenotype_table_is_joined_to_the_participants(tmp_path):
    write_twelve(tmp_path)
    write_people(tmp_path, TWELVE, age=range(30, 42))
    write_tsv(tmp_path / "phenotype/hama.tsv", participant_id=TWELVE[::-1], hama=SCORES[::-1])
    for data in ({"table": "phenotype/hama.tsv"}, {}):
        cohort = Study(tmp_path, data, target=SCORE, evaluation={"covariates": ["age"]}).cohort
        assert [(e.target, e.columns["age"]) for e in cohort.usable] == list(zip(SCORES, range(30, 42), strict=True))
    assert "hama: 12 numbers from 12 to 30" in Study(tmp_path).text


def test_blocks_are_listed_and_one_can_be_kept(tmp_path):
    blocks = {"Eyes open": 0, "Eyes closed": 3, "Photic 15 Hz": 1, "Hyperventilation": 1}
    parts = [eeg(seconds=30, seed=seed, alpha=alpha) for seed, alpha in enumerate(blocks.values())]
    write_edf(tmp_path / "S01.edf", np.hstack(parts), annotations=[(30 * n, 30, name) for n, name in enumerate(blocks)])
    write_people(tmp_path)
    mixed = Study(tmp_path)
    assert all(f"{name}: 0.5 minutes in 1 recording" in mixed.text for name in blocks)
    assert noted(mixed.cohort, "several conditions are mixed")

    by_name = Study(tmp_path, {"blocks": "eyes closed"})
    write_people(tmp_path, start_s=[30], stop_s=[60])
    for closed in (by_name, Study(tmp_path)):
        assert (closed.starts("S01"), noted(closed.cohort, "Warning")) == ([30, 40, 50], False)
        np.testing.assert_allclose(closed.recording("S01").signal_uv, parts[1], atol=0.01)


def test_a_bad_span_in_events_tsv_is_left_out(tmp_path):
    write_edf(bids_path(tmp_path, "sub-01"), eeg())
    write_tsv(bids_path(tmp_path, "sub-01", "events.tsv"), onset=[10.0], duration=[30.0], trial_type=["BAD_movement"])
    write_people(tmp_path, ["sub-01"])
    assert Study(tmp_path).starts("sub-01") == [0, 40, 50]


def test_files_that_differ_in_acq_can_be_chosen_as_the_note_says(tmp_path):
    for seed, state in enumerate(["open", "closed"]):
        write_edf(bids_path(tmp_path, "sub-01", extra=f"_acq-{state}"), eeg(seconds=10, seed=seed))
    write_people(tmp_path, ["sub-01"])
    assert noted(Study(tmp_path).cohort, "To choose, set data.acq (closed, open).")
    (entry,) = Study(tmp_path, {"acq": "closed"}).cohort.entries
    assert "acq-closed" in entry.recording


def test_a_biosemi_pause_is_a_boundary(tmp_path):
    signal = eeg(rate=256) + np.linspace(-20_000, 20_000, 16)[:, None]
    signal[:, 25 * 256 :] += np.linspace(-200, 200, 16)[:, None]
    status = np.full(60 * 256, float(1 << 20))
    status[:256] += 1 << 16
    status[25 * 256 : 26 * 256] += 1 << 16
    signals = [
        edfio.BdfSignal(row, 256, label=label, physical_dimension="uV", physical_range=(-262_144, 262_143))
        for row, label in zip(signal, SIXTEEN, strict=True)
    ]
    signals.append(edfio.BdfSignal(status, 256, label="Status", physical_range=(-(2**23), 2**23 - 1)))
    edfio.Bdf(signals).write(tmp_path / "S01.bdf")
    write_people(tmp_path)
    study = Study(tmp_path)
    assert "2 separate parts" in study.text
    assert study.starts("S01") == [0, 10, 25, 35, 45]


def test_strong_mains_leaves_the_delta_power_of_the_first_and_last_window_alone(tmp_path):
    random = np.random.default_rng(1)
    amplitude, phase = random.uniform(50, 150, (16, 1)), random.uniform(0, 1, (16, 1))
    mains = amplitude * np.sin(2 * np.pi * 50 * np.arange(60 * RATE) / RATE + phase)
    write_edf(tmp_path / "S01.edf", eeg() * 0.65)
    write_edf(tmp_path / "S02.edf", eeg() * 0.65 + mains)
    write_people(tmp_path, ["S01", "S02"])
    study = Study(tmp_path, preprocess={"band": [1, 45]})
    quiet, humming = (
        band_pass(study.signal(subject).signal_uv.astype(float), (1, 4), 125).reshape(16, 12, -1).var(axis=-1)
        for subject in ("S01", "S02")
    )
    np.testing.assert_allclose(humming, quiet, rtol=0.1)


def test_a_column_is_never_read_under_another_electrodes_name(tmp_path):
    wanted, swapped = ["F3", "F4", "O1", "O2"], ["O1", "O2", "F3", "F4"]
    headers = {
        "S01": wanted,
        "S02": ["T7", "T8", "P3", "P4"],
        "S03": [f"{name} (uV)" for name in swapped],
        "S04": [f"{name}-Cz" for name in swapped],
    }
    for seed, (subject, header) in enumerate(headers.items()):
        pd.DataFrame(eeg(4, 20, seed).T.round(2), columns=header).to_csv(tmp_path / f"{subject}.csv", index=False)
    write_people(tmp_path, headers)
    assert list(reasons(matrix_study(tmp_path, RATE, wanted, wanted).cohort)) == ["S02.csv", "S03.csv", "S04.csv"]

    by_header = matrix_study(tmp_path, RATE, None, wanted)
    assert list(reasons(by_header.cohort)) == ["S02.csv"]
    np.testing.assert_allclose(by_header.recording("S03").signal_uv, eeg(4, 20, 2)[[2, 3, 0, 1]], atol=0.01)


def test_a_time_column_shows_another_rate_and_a_gap(tmp_path):
    for seed, (subject, rate, gap_s) in enumerate([("S01", 250, 0), ("S02", 500, 0), ("S03", 250, 20)]):
        time = np.arange(40 * rate) / rate
        time[15 * rate :] += gap_s
        columns = {"time": time, **dict(zip(HEADBAND, eeg(4, 40, seed, rate), strict=True))}
        pd.DataFrame(columns).round(3).to_csv(tmp_path / f"{subject}.csv", index=False)
    write_people(tmp_path, ["S01", "S02", "S03"])
    study = matrix_study(tmp_path, RATE, ["time", *HEADBAND], HEADBAND)
    assert "500" in reasons(study.cohort)["S02.csv"]
    assert study.starts("S01") == [0, 10, 20, 30]
    assert study.starts("S03") == pytest.approx([0, 35, 45], abs=0.01)


def test_the_reference_electrode_is_restored_under_an_average_reference(tmp_path):
    cz = NINETEEN.index("Cz")
    signal = eeg(19)
    signal -= signal[cz].copy()
    raw = mne.io.RawArray(signal * 1e-6, mne.create_info(NINETEEN, RATE, "eeg"), verbose="error")
    raw.save(tmp_path / "S01_raw.fif", verbose="error")
    write_edf(tmp_path / "S02.edf", np.delete(signal, cz, axis=0), [f"{name}-Cz" for name in NINETEEN if name != "Cz"])
    write_edf(tmp_path / "S03.edf", signal - signal.mean(axis=0), NINETEEN)
    write_people(tmp_path, ["S01", "S02", "S03"])
    study = Study(tmp_path, {"channels": NINETEEN}, {"reference": "average"})
    for subject in ("S01", "S02"):
        cleaned = study.signal(subject)
        assert not cleaned.repaired
        np.testing.assert_allclose(cleaned.signal_uv, study.signal("S03").signal_uv, atol=0.5)


@reads_neuroscan
def test_neuroscan_files_of_either_sample_width_are_read(tmp_path):
    for seed, (subject, dtype, counted) in enumerate([("S01", "<i2", 0), ("S02", "<i4", 50 * RATE)]):
        samples = (eeg(seed=seed).T * 10).round().astype(dtype).tobytes()
        header = bytearray(900 + 75 * 16)
        header[:11] = b"Version 3.0"
        struct.pack_into("<H", header, 370, 16)
        struct.pack_into("<H", header, 376, RATE)
        struct.pack_into("<i", header, 864, counted)
        struct.pack_into("<i", header, 886, len(header) + len(samples))
        for index, name in enumerate(SIXTEEN):
            start, angle = 900 + 75 * index, 2 * np.pi * index / 16
            header[start : start + len(name)] = name.encode()
            struct.pack_into("<ff", header, start + 19, 50 + 30 * np.cos(angle), 50 + 30 * np.sin(angle))
            struct.pack_into("<f", header, start + 59, 20.48)  # With the next, 0.1 uV a step.
            struct.pack_into("<f", header, start + 71, 1.0)
        no_events = struct.pack("<Bii", 2, 0, 0)
        (tmp_path / f"{subject}.cnt").write_bytes(header + samples + no_events)
    write_people(tmp_path, ["S01", "S02"])
    study = Study(tmp_path)
    for seed, subject in enumerate(["S01", "S02"]):
        read = study.recording(subject).signal_uv
        np.testing.assert_allclose(read[:, : 50 * RATE], eeg(seed=seed)[:, : 50 * RATE], atol=0.06)


def write_set(path, signal, labels):
    fields = {"data": signal.astype(np.float32), "srate": float(RATE), "nbchan": float(len(signal)), "trials": 1.0}
    fields |= {"pnts": float(signal.shape[1]), "xmin": 0.0, "xmax": (signal.shape[1] - 1) / RATE}
    fields |= {"chanlocs": np.array([(label,) for label in labels], [("labels", object)]), "event": np.zeros((0, 0))}
    savemat(path, {"EEG": fields}, appendmat=False)


def test_an_electrode_that_cleaning_deleted_is_repaired_like_a_flat_one(tmp_path):
    write_set(tmp_path / "S01.set", eeg(15), SIXTEEN[1:])
    write_set(tmp_path / "S02.set", np.vstack([np.zeros(60 * RATE), eeg(15)]), SIXTEEN)
    write_set(tmp_path / "S03.set", eeg(13), SIXTEEN[3:])
    write_people(tmp_path, ["S01", "S02", "S03"])
    study = Study(tmp_path)
    deleted, flat = study.signal("S01"), study.signal("S02")
    assert [name.split()[0] for name in deleted.repaired] == ["Fp1"]
    np.testing.assert_allclose(deleted.signal_uv, flat.signal_uv, atol=1e-3)
    assert "Fp1, Fp2, F3" in reasons(study.cohort)["S03.set"]


def test_the_event_rows_of_a_headband_are_passed_over(tmp_path):
    for seed, (subject, ending) in enumerate([("S01", ","), ("S02", "")]):
        lines = [",".join(["TimeStamp", *(f"RAW_{name}" for name in HEADBAND), "Elements"])]
        for index, row in enumerate(eeg(4, 60, seed, 256).T + 840):
            stamp = f"2020-01-01 10:00:{index / 256:06.3f}"
            lines.append(",".join([stamp, *(f"{value:.2f}" for value in row)]) + ending)
            if index % 1000 == 900:
                lines.append(f"{stamp},,,,,blink")
        (tmp_path / f"{subject}.csv").write_text("\n".join(lines) + "\n")
    write_people(tmp_path, ["S01", "S02"])
    study = matrix_study(tmp_path, 256, ["stamp", *HEADBAND, "event"], HEADBAND)
    assert [len(study.starts(subject)) for subject in ("S01", "S02")] == [6, 6]


def test_mixed_references_are_said_unless_the_average_removes_them(tmp_path):
    for number, reference in enumerate(["LE", "LE", "Cz"], 1):
        write_edf(tmp_path / f"S0{number}.edf", eeg(seconds=10, seed=number), [f"{n}-{reference}" for n in SIXTEEN])
    write_people(tmp_path, ["S01", "S02", "S03"])
    study = Study(tmp_path)
    assert noted(study.cohort, "Warning: the recordings have mixed references")
    assert "Cz (S03.edf)" in study.text
    assert not noted(Study(tmp_path, preprocess={"reference": "average"}).cohort, "Warning")


def test_common_channels_are_those_that_every_readable_recording_has(tmp_path):
    montages = [["T3", "Cz", "O1", "Fp1", "ECG"], ["Fp1", "O1", "EEG T7-LE", "Cz", "Pz"], ["O1", "t7", "Fp1", "ECG"]]
    for number, labels in enumerate(montages, 1):
        write_edf(tmp_path / f"S0{number}.edf", eeg(len(labels), 10, number), labels)
    (tmp_path / "S04.edf").write_bytes(b"cut off")
    write_people(tmp_path, ["S01", "S02", "S03", "S04"])
    study = Study(tmp_path, {"channels": "common"})
    assert study.job.data.channels == ["Fp1", "O1", "T7"]
    assert list(reasons(study.cohort)) == ["S04.edf"]
    assert noted(study.cohort, "not in S03.edf: Cz")

    write_edf(tmp_path / "S04.edf", eeg(4, 10), HEADBAND)
    result = gadray_command("check", "--job", study.path)
    assert (result.exit_code, "share fewer than 2" in result.stderr) == (2, True)


def test_the_plan_says_which_sensor_stands_for_which_electrode(tmp_path):
    write_edf(tmp_path / "S01.edf", eeg(128, 10), [f"E{number}" for number in range(1, 129)])
    write_people(tmp_path)
    study = Study(tmp_path, {"montage": "GSN-HydroCel-129"})
    assert noted(study.cohort, "Fp1 = E22, Fp2 = E9")
    np.testing.assert_allclose(study.recording("S01").signal_uv[:2], eeg(128, 10)[[21, 8]], atol=0.01)
