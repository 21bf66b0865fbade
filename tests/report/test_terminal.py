import subprocess
import sys

from gadray.report.terminal import print_predictions


def test_a_tiny_score_and_the_coverage_are_not_rounded_away(capsys):
    row = {"predicted": 0.0042, "low": -0.0013, "high": 12.345678, "coverage": 0.995, "windows": 7, "cautions": ""}
    print_predictions([row], "table")
    assert capsys.readouterr().out.split()[-5:] == ["0.0042", "-0.0013", "12.35", "0.995", "7"]


def test_printing_results_loads_no_slow_library():
    code = "import sys, gadray.report.terminal; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"scipy", "sklearn", "matplotlib", "mne", "xarray", "dask", "numba"} & set(loaded)
