import subprocess
import sys

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadray.io.electrodes import positions, region, standard_name
from gadray.job.schema import DEFAULT_CHANNELS

TEN_FIVE = min({"colin27_1005", "standard_1005"} & set(mne.channels.get_builtin_montages()))  # MNE renamed it.
MONTAGE = mne.channels.make_standard_montage(TEN_FIVE).ch_names
OLD = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}


def test_every_name_of_the_10_5_system_is_spelled_as_mne_spells_it():
    assert [standard_name(name.upper()) for name in MONTAGE] == [OLD.get(name, name) for name in MONTAGE]
    assert {name for name in MONTAGE if region(name) == "other"} == {"A1", "A2", "M1", "M2"}


@given(
    st.sampled_from(MONTAGE),
    st.sampled_from(["", "EEG ", "EEG", "eeg_", "EEG.", "POL "]),
    st.sampled_from(["", ".", "..", "-Ref", "-LE", " - A1", "-M2", ":A1A2", "_avg", "-(A1+A2)/2", " (REF)"]),
    st.sampled_from([str.upper, str.lower, str]),
)
def test_decoration_does_not_change_the_electrode(name, prefix, suffix, case):
    assert standard_name(case(f" {prefix}{name}{suffix} ")) == OLD.get(name, name)


@pytest.mark.parametrize(("label", "name"), [("C3M2", "C3"), ("Fp1Ref", "Fp1"), ("T10", "T10")])
def test_a_reference_may_follow_without_a_separator(label, name):
    assert standard_name(label) == name


@pytest.mark.parametrize("label", ["Fp1-F7", "Fp1F7", "CQ_F3", "F3_CQ", "E17", "EOG Fp1", "C31", "EEG", ""])
def test_other_labels_are_only_trimmed(label):
    assert standard_name(f" {label} ") == label


@given(st.text())
def test_any_text_has_a_stable_name_and_a_region(label):
    assert standard_name(standard_name(label)) == standard_name(label)
    assert region(label) in ("frontal", "central", "parietal", "occipital", "temporal", "other")


def test_regions_are_those_of_the_papers():
    found = {}
    for name in DEFAULT_CHANNELS:
        found[region(name)] = f"{found.get(region(name), '')} {name}".strip()
    assert found == {
        "frontal": "Fp1 Fp2 F3 F4 F7 F8",
        "central": "C3 C4",
        "parietal": "P3 P4",
        "occipital": "O1 O2",
        "temporal": "T7 T8 P7 P8",
    }
    assert region("t5") == "temporal"


def test_positions_are_where_mne_puts_them_on_the_head():
    info = mne.create_info(["P7", "Cz"], 100, "eeg").set_montage(TEN_FIVE)
    found = positions(["T5", "Cz", "E17"])
    assert list(found) == ["T5", "Cz"]
    np.testing.assert_allclose(list(found.values()), [channel["loc"][:3] for channel in info["chs"]])


def test_names_and_finding_files_load_no_heavy_library():
    code = (
        "import sys, gadray.io.electrodes, gadray.io.formats, gadray.io.reader;"
        "print(*{'mne', 'scipy', 'pandas', 'h5py'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
