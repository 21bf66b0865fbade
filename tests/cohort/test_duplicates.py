from gadray.cohort.duplicates import Duplicate, find_duplicates, without_copied_files
from gadray.cohort.entries import Entry
from gadray.io.sources import Source


def test_the_first_copy_is_used_unless_any_copy_has_another_target():
    targets = {"a1": "HC", "b1": "HC", "a2": "HC", "b2": "HC", "c1": "GAD", "a3": "HC", "b3": "GAD"}
    entries = [Entry(name, name, None, target) for name, target in targets.items()]
    assert list(find_duplicates(entries, lambda entry: entry.recording[0])) == [
        Duplicate("a2", ("a1",), conflict=False),
        Duplicate("a3", ("a1",), conflict=False),
        Duplicate("b1", ("b2", "b3"), conflict=True),
        Duplicate("b2", ("b1", "b3"), conflict=True),
        Duplicate("b3", ("b1", "b2"), conflict=True),
    ]


def test_files_are_copies_by_their_samples_and_only_a_conflict_counts_as_skipped(tmp_path):
    entries = []
    for name, samples, target in [("a", "12", 1.0), ("b", "12", 1.0), ("c", "34", 1.0), ("d", "34", 2.0)]:
        header, beside = tmp_path / f"{name}.vhdr", tmp_path / f"{name}.eeg"
        header.write_text(f"DataFile={beside.name}")
        beside.write_text(samples)
        entries.append(Entry(name, name, Source(str(header), (str(beside),)), target))
    assert [(entry.reason, entry.expected) for entry in without_copied_files(entries)] == [
        (None, True),
        ("it is a copy of a, which is used.", False),
        ("it is a copy of d under another label, so none of them is used.", True),
        ("it is a copy of c under another label, so none of them is used.", True),
    ]
