import subprocess
import sys

import pytest

from gadray.report.terminal import print_predictions


def test_a_tiny_score_and_the_coverage_are_not_rounded_away(capsys):
    row = {"predicted": 0.0042, "low": -0.0013, "high": 12.345678, "coverage": 0.995, "windows": 7, "cautions": ""}
    print_predictions([row | {"recording": "new.edf"}], "table")
    printed = capsys.readouterr().out
    assert printed.splitlines()[2].split()[:4] == ["new.edf", "0.0042", "-0.0013", "12.35"]
    assert "a 99.5% prediction interval" in printed


@pytest.mark.parametrize("classes", [["HC", "GAD"], [f"a rather long name of class {n}" for n in range(6)]])
def test_predictions_fit_80_columns_whatever_the_names_and_flags(classes, capsys):
    row = {"predicted": classes[1], "out_of_distribution": True, "flags": "interpolated Fp1; " * 20, "cautions": ""}
    row |= {f"proba_{name}": 1 / len(classes) for name in classes}
    print_predictions([row | {"recording": "/a/long/folder" * 9 + f"/sub-{n}.edf"} for n in range(2)], "table")
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 80
    assert "sub-1.edf" in lines[3] and "YES" in lines[3]


def test_printing_results_loads_no_slow_library():
    code = "import sys, gadray.report.terminal; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"scipy", "sklearn", "matplotlib", "mne", "xarray", "dask", "numba"} & set(loaded)
