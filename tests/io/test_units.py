import numpy as np
import pytest

from gadray.errors import RecordingError
from tests.io.recording_files import NAMES, SIGNAL, brainvision, edf, fif, patch, read


def with_unit(path, spelling, per_unit):
    return patch(edf(path, per_unit=per_unit), 256 + 4 * 96, spelling.ljust(8) * 4)


def sidecar(folder, *rows):
    path = folder / "sub-1_task-rest_channels.tsv"
    lines = ["name\ttype\tunits\tstatus", *("\t".join(row) for row in rows)]
    path.write_text("\r\n".join(lines), encoding="utf-8-sig")
    return path


def units(folder, unit):
    return sidecar(folder, *((name, "EEG", unit, "good") for name in NAMES))


MICRO = [
    b"uV", b"UV", b"uv", b"[uV]", b"muV", b"microV", b"uVolt", b"?V", b"\xb5V", "\xb5V".encode(),
    "\u03bcV".encode(), "\u03bcV".encode("shift_jis"), "\u03bcV".encode("gbk"), "\xb5V".encode("cp437"),
    "\xc2\xb5V".encode(), "\u043c\u043a\u0412".encode("cp1251"), b"uV\0\0\0\0\0\0",
]  # fmt: skip


@pytest.mark.parametrize(
    ("spelling", "per_unit"),
    [*((each, 1) for each in MICRO), (b"mV", 1e3), (b"MV", 1e3), (b"V", 1e6), (b"Volts", 1e6), (b"nV", 1e-3)],
)
def test_every_spelling_gives_microvolts(tmp_path, spelling, per_unit):
    recording = read(with_unit(tmp_path / "a.edf", spelling, per_unit))
    np.testing.assert_allclose(recording.signal_uv, SIGNAL, atol=0.01)
    assert recording.flags == ()


@pytest.mark.parametrize(("unit", "flag"), [("", "no unit"), ("a.u.", "unknown unit 'a.u.'")])
def test_an_unknown_unit_is_taken_as_microvolts_and_flagged(tmp_path, unit, flag):
    recording = read(edf(tmp_path / "a.edf", unit=unit))
    np.testing.assert_allclose(recording.signal_uv, SIGNAL, atol=0.01)
    assert flag in recording.flags[0]


@pytest.mark.parametrize(("unit", "per_unit", "scale"), [("uV", 1e6, "1e+06"), ("uV", 1e3, "1000"), ("mV", 1, "0.001")])
def test_a_wrong_unit_is_refused_with_the_scale_that_mends_it(tmp_path, unit, per_unit, scale):
    path = edf(tmp_path / "a.edf", unit=unit, per_unit=per_unit)
    with pytest.raises(RecordingError, match="implausible") as caught:
        read(path)
    assert f"data.scale, perhaps to {scale}." in str(caught.value)
    np.testing.assert_allclose(read(path, scale=float(scale)).signal_uv, SIGNAL, atol=0.01)


def test_amplitudes_are_judged_after_the_scale(tmp_path):
    with pytest.raises(RecordingError, match=r"after data\.scale: 1000 .*perhaps to 1\."):
        read(edf(tmp_path / "a.edf"), scale=1000)


def test_offset_and_drift_neither_condemn_nor_excuse_an_amplitude(tmp_path):
    drifting = SIGNAL + 200_000 + np.linspace(0, 20_000, SIGNAL.shape[1])
    np.testing.assert_allclose(read(edf(tmp_path / "a.bdf", drifting)).signal_uv, drifting, atol=0.01)
    with pytest.raises(RecordingError, match="implausible"):
        read(edf(tmp_path / "b.bdf", SIGNAL / 1000 + 30))


def test_flat_and_missing_samples_are_no_fault_of_the_unit(tmp_path):
    signal = SIGNAL.copy()
    signal[:2], signal[2, 200:], signal[3, 5] = 0.1, np.nan, np.inf
    np.save(tmp_path / "a.npy", signal.T)
    recording = read(tmp_path / "a.npy", matrix={"rate": 100, "channels": NAMES})
    signal[3, 5] = np.nan
    np.testing.assert_array_equal(recording.signal_uv, signal)


@pytest.mark.parametrize("unit", ["V", "mV", "\xb5V", "microV", "n/a"])
@pytest.mark.parametrize(("name", "write"), [("a.edf", edf), ("a.vhdr", brainvision), ("a.fif", fif)])
def test_channels_tsv_never_scales_a_right_file_again(tmp_path, unit, name, write):
    recording = read(write(tmp_path / name), units(tmp_path, unit))
    np.testing.assert_allclose(recording.signal_uv, SIGNAL, atol=0.01)


@pytest.mark.parametrize(("header", "true", "per_unit"), [("", "mV", 1e3), ("V", "uV", 1), ("uV", "V", 1e6)])
def test_channels_tsv_supplies_or_corrects_the_unit(tmp_path, header, true, per_unit):
    recording = read(edf(tmp_path / "a.edf", unit=header, per_unit=per_unit), units(tmp_path, true))
    np.testing.assert_allclose(recording.signal_uv, SIGNAL, atol=0.01)
    assert recording.flags == (("unit taken from channels.tsv, against the header",) if header else ())


def test_a_stray_quote_in_channels_tsv_hides_no_later_mark(tmp_path):
    table = sidecar(tmp_path, ("Fp1", "EEG", "uV", '"good'), ('"C3"', "EEG", "uV", "bad"))
    assert read(edf(tmp_path / "a.edf"), table).marked_bad == ("C3",)


def test_channels_tsv_marks_bad_channels_and_types(tmp_path):
    path = edf(tmp_path / "a.edf", [*SIGNAL, *SIGNAL[:3]], ["Fp1", "C3", "EEG T3-LE", "O2", "X1", "X2", "EOG"])
    table = sidecar(
        tmp_path,
        ("Fp1", "MISC", "uV", "good"),
        ("T7", "EEG", "uV", "BAD"),
        ("X1", "VEOG", "uV", "n/a"),
        ("X2", "ECG", "uV"),
        ("EOG", "EOG", "uV", "bad"),
        ("Pz", "EEG", "uV", "bad"),
    )
    recording = read(path, table)
    assert recording.marked_bad == ("T7",)
    np.testing.assert_allclose(np.vstack([recording.eog, recording.ecg]), SIGNAL[:2], atol=0.01)
    assert recording.flags == (
        "channels.tsv marks 'Pz' as bad, which the file lacks",
        "not typed as EEG: Fp1",
    )


def test_a_channels_tsv_without_names_is_not_ignored(tmp_path):
    (table := tmp_path / "a_channels.tsv").write_text("name,status\nFp1,bad\n")
    with pytest.raises(RecordingError, match=r"a_channels\.tsv has no column 'name'"):
        read(edf(tmp_path / "a.edf"), table)
