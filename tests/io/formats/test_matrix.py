import pathlib

import numpy as np
import pandas as pd
import pytest
import scipy.io

from gadray.errors import RecordingError
from tests.io.recording_files import MATRIX, NAMES, SIGNAL, cut_short, inspect, read

TABLE = pd.DataFrame(SIGNAL.T, columns=NAMES)
CSV = TABLE.to_csv(index=False, header=False)
LAYOUTS = {"samples_by_channels": SIGNAL.T, "channels_by_samples": SIGNAL, "concatenated": SIGNAL.ravel()}


def signal_of(path, **keys):
    return read(path, matrix=MATRIX | keys).signal_uv


def text(tmp_path, content, encoding="utf-8"):
    (tmp_path / "a.txt").write_bytes(content.encode(encoding))
    return tmp_path / "a.txt"


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["a.csv", "a.eeg", "a.npy", "a.mat"])
def test_every_layout_in_every_kind_of_file(tmp_path, name, layout):
    path, values = tmp_path / name, LAYOUTS[layout]
    if name == "a.npy":
        np.save(path, np.asfortranarray(values))
    elif name == "a.mat":
        scipy.io.savemat(path, {"x": values})
    else:
        np.savetxt(path, values, delimiter="," if name == "a.csv" else "  ")
    np.testing.assert_array_equal(signal_of(path, layout=layout), SIGNAL)
    start = read(path, matrix=MATRIX | {"layout": layout}, max_seconds=1, channels=["O2", "C3"])
    np.testing.assert_array_equal(start.signal_uv, SIGNAL[[3, 1], :100])
    for other in set(LAYOUTS) - {layout}:
        with pytest.raises(RecordingError, match=rf"Set data\.matrix\.layout: {layout}"):
            inspect(path, matrix=MATRIX | {"layout": other})


FORMS = {
    "names": TABLE.to_csv(index=False),
    "old names and units": "EEG FP1-Ref,C3,T3,O2\nuV,uV,uV,uV\n" + CSV,
    "title and comments": "Resting EEG\nRate: 100\n% 1 2 3 4\n\nch1,ch2,ch3,ch4\n" + CSV + "\n\n",
    "numbered columns": pd.DataFrame(SIGNAL.T).to_csv(index=False),
    "tabs": TABLE.to_csv(index=False, sep="\t", lineterminator="\r\n"),
    "semicolons and decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "spaces and decimal commas": TABLE.to_csv(index=False, sep=" ", decimal=","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "comma and space": CSV.replace(",", ", "),
    "trailing delimiter": CSV.replace("\n", ",\r"),
    "no last line end": CSV.strip(),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_in_any_dialect(tmp_path, form):
    np.testing.assert_array_equal(signal_of(text(tmp_path, FORMS[form])), SIGNAL)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_in_any_encoding(tmp_path, encoding):
    content = CSV if encoding == "utf-8-sig" else "\xb5V\n" + CSV
    np.testing.assert_array_equal(signal_of(text(tmp_path, content, encoding)), SIGNAL)


def test_one_column_with_decimal_commas(tmp_path):
    path = text(tmp_path, "\n".join(map(str, SIGNAL.ravel())).replace(".", ","))
    np.testing.assert_array_equal(signal_of(path, layout="concatenated"), SIGNAL)


def test_rows_may_start_with_their_label(tmp_path):
    path = text(tmp_path, TABLE.T.to_csv())
    np.testing.assert_array_equal(signal_of(path, layout="channels_by_samples"), SIGNAL)
    with pytest.raises(RecordingError, match="file's order"):
        signal_of(path, layout="channels_by_samples", channels=NAMES[::-1])


def test_other_columns_are_listed_and_may_hold_text(tmp_path):
    path = text(tmp_path, TABLE.assign(clock="2020-01-01 12:00:00", marker="").to_csv())
    with pytest.raises(RecordingError, match=r"1000 x 7 does not fit 4 channels.*data\.matrix\.channels"):
        signal_of(path)
    np.testing.assert_array_equal(signal_of(path, channels=["row", *NAMES, "clock", "marker"]), SIGNAL)


def test_a_heading_in_another_order_is_refused(tmp_path):
    with pytest.raises(RecordingError, match=r"names channel 2 T7, where data\.matrix\.channels has C3"):
        signal_of(text(tmp_path, "Fp1,T3,C3,O2\nuV,uV,uV,uV\n" + CSV))


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_delimiter_at_the_end_of_the_heading_does_not_hide_its_order(tmp_path, delimiter):
    path = text(tmp_path, TABLE.to_csv(index=False, sep=delimiter, lineterminator="\n").replace("\n", f"{delimiter}\n"))
    np.testing.assert_array_equal(signal_of(path), SIGNAL)
    with pytest.raises(RecordingError, match=r"names channel 1 Fp1, where data\.matrix\.channels has O2"):
        signal_of(path, channels=NAMES[::-1])


@pytest.mark.parametrize("missing", ["", "NaN", "n/a"])
@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_missing_values_keep_their_place(tmp_path, missing, delimiter):
    holed = SIGNAL.copy()
    holed[[0, 3, 1], [0, 0, 500]] = holed[:, 700] = np.nan
    content = pd.DataFrame(holed.T, columns=NAMES).to_csv(index=False, na_rep=missing, sep=delimiter)
    np.testing.assert_array_equal(signal_of(text(tmp_path, content)), holed)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,2,3", "line 1001 has 3 values"),
        ("1,2,3,4,5", "has 5 values"),
        ("1,2,Doe,4", "1001, column 3 is not"),
    ],
)
def test_a_wrong_line_is_named(tmp_path, line, message):
    path = text(tmp_path, f"{CSV}{line}\n{CSV}")
    with pytest.raises(RecordingError, match=message):
        signal_of(path)
    assert read(path, matrix=MATRIX, max_seconds=10).signal_uv.shape == SIGNAL.shape


def test_a_truncated_last_line_is_dropped_and_flagged(tmp_path):
    recording = read(cut_short(text(tmp_path, CSV), 12), matrix=MATRIX)
    np.testing.assert_array_equal(recording.signal_uv, SIGNAL[:, :-1])
    assert recording.flags == ("truncated: ends within a line",)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return pathlib.Path.touch, (self.path,)


def test_an_npy_is_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([Trap(tmp_path / "sprung")] * 4))
    with pytest.raises(RecordingError, match="pickled objects are never loaded"):
        signal_of(tmp_path / "a.npy")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("values", "message"), [(SIGNAL.T * 1j, "real numbers"), (SIGNAL.reshape(4, 5, -1), "two dimensions")]
)
def test_an_array_that_is_no_signal_is_refused(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(RecordingError, match=message):
        signal_of(tmp_path / "a.npy")


def test_a_mat_with_several_matrices_needs_the_variable(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"open": -SIGNAL.T, "rest": {"closed": SIGNAL.T, "who": "x"}, "time": np.arange(1000)})
    with pytest.raises(RecordingError, match=r"2 of its matrices fit.*rest\.closed \(1000 x 4\)"):
        signal_of(path)
    with pytest.raises(RecordingError, match="no matrix 'closed'"):
        signal_of(path, variable="closed")
    np.testing.assert_array_equal(signal_of(path, variable="rest.closed"), SIGNAL)
