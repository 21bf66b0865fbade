import codecs
from pathlib import Path

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadray.errors import InputError
from gadray.job.json_schema import job_schema
from gadray.job.loading import freeze, load_job
from gadray.job.text import read_yaml
from tests.conftest import ROOT

TEXT = """\
# Für die Klinik
store: out/study.zarr
data: {path: cohort, where: {medicated: no, id: [010]}}
target: {column: hama, task: regression}
models:
  - lightgbm
  - {model: mlp, params: {learning_rate: 5e-3}}
"""
SHIPPED = sorted((ROOT / "jobs").glob("*.yaml"))


@pytest.fixture
def job_file(tmp_path):
    path = tmp_path / "jobs" / "study.yaml"
    path.parent.mkdir()
    path.write_text(TEXT, encoding="utf-8")
    return path


def test_paths_in_the_file_follow_the_file_and_flags_the_working_directory(job_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = load_job(job_file)
    assert (job.name, job.data.path) == ("study", str(tmp_path / "jobs/cohort"))
    assert job.store == str(tmp_path / "jobs/out/study.zarr")
    job = load_job(job_file, data="mine", overrides=["store=s.zarr"])
    assert (job.data.path, job.store) == (str(tmp_path / "mine"), str(tmp_path / "s.zarr"))
    assert load_job(SHIPPED[0]).store == str(tmp_path / "gadray.zarr")
    assert load_job(SHIPPED[0], data="mine").data.simulate is None


def test_values_mean_what_was_typed(job_file):
    job = load_job(job_file)
    assert job.models[1].params == {"learning_rate": 0.005}
    assert job.data.where == {"medicated": ["no"], "id": ["010"]}


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("  -", "\xa0\xa0-").encode(),
    ],
    ids=["bom", "crlf", "utf16", "utf16be", "cp1252 comment", "no-break spaces"],
)
def test_a_job_survives_the_way_it_was_saved(job_file, content):
    expected = load_job(job_file)
    job_file.write_bytes(content)
    assert load_job(job_file) == expected


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("serach: {trials: 3}", "serach: unknown key. Did you mean 'search'"),
        ("windows: {second: 3}", "windows.second: unknown key. Did you mean 'seconds'"),
        ("store: other", "line 8: the key 'store' is repeated"),
        ("search: {trials: many}", "search.trials: must be a valid integer"),
        ("search: {trials: true}", "not true or false"),
        ("search: {objective: f1}", "no metric for regression"),
        ("search:\n\ttrials: 3", "not tabs"),
        ("bands: {gamma: [30, 70]}", "past the Nyquist frequency"),
        ("bands: {broadband: [4, 30]}", "reserved"),
        ("preprocess: {band: [1, 70]}", "Nyquist"),
        ("windows: {seconds: [4, 4]}", "twice"),
        ("windows: {seconds: [4], store_epochs: [5]}", "not in seconds"),
        ("evaluation: {scheme: leave_one_out, splits: [segment]}", "no segment split"),
        ("name: !!python/object/apply:os.getcwd []", "not supported"),
        ("name: &loop [*loop]", "expands to more than"),
        pytest.param(BOMB, "expands to more than", id="alias bomb"),
        pytest.param("name: " + "[" * 5000, "levels deep", id="nesting"),
        pytest.param("#" * 1_000_001, "too large", id="size"),
    ],
)
def test_a_mistake_is_named_with_its_file(job_file, extra, message):
    job_file.write_text(TEXT + extra, encoding="utf-8")
    with pytest.raises(InputError, match=message) as caught:
        load_job(job_file)
    assert str(job_file) in str(caught.value)


def test_a_value_in_another_code_page_is_refused_not_guessed(job_file):
    job_file.write_bytes((TEXT + "name: Müller").encode("cp1252"))
    with pytest.raises(InputError, match="line 8: is not UTF-8"):
        load_job(job_file)


def test_set_reaches_into_lists_and_leaves_aliased_entries_alone(job_file):
    job_file.write_text(
        TEXT + "  - {model: svm, params: &shared {C: 1}}\n  - {model: svm, name: b, params: *shared}\n",
        "utf-8",
    )
    job = load_job(job_file, overrides=["models.0.trials=7", "models.2.params.C=9", "windows.seconds=[2, 3]"])
    assert (job.models[0].model, job.models[0].trials) == ("lightgbm", 7)
    assert [entry.params["C"] for entry in job.models[2:]] == [9, 1]
    assert job.windows.seconds == [2, 3]
    for wrong in ("models.9.trials=1", "trials", "target.column.x=1"):
        with pytest.raises(InputError, match="--set"):
            load_job(job_file, overrides=[wrong])


def test_keys_that_name_window_lengths_follow_an_override():
    job = load_job(ROOT / "jobs/severity_regression.yaml", overrides=["windows.seconds=[3, 9]"])
    assert job.windows.store_epochs == [9]
    assert [job.windows_of(entry) for entry in job.models[-4:]] == [[3, 9], [9], [9], [9]]


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
@pytest.mark.parametrize("quick", [False, True])
def test_a_frozen_job_loads_to_the_same_job_and_fits_the_schema(path, quick, tmp_path):
    job = load_job(path, quick=quick, overrides=["name='010'"])
    (tmp_path / "frozen.yaml").write_text(freeze(job))
    assert load_job(tmp_path / "frozen.yaml") == job
    assert job.quick == quick
    for file in (path, tmp_path / "frozen.yaml"):
        jsonschema.validate(read_yaml(file), job_schema())


def test_the_schema_refuses_an_unknown_key():
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"data": {"path": "x"}, "models": [{"model": "svm", "trails": 1}]}, job_schema())


@given(
    position=st.integers(0, len(TEXT) - 1),
    length=st.integers(0, 6),
    junk=st.text("{}[]:,-&*!'\"\n\t 0a\x00", max_size=4),
)
def test_a_mangled_job_loads_or_gets_a_message(tmp_path_factory, position, length, junk):
    path = Path(tmp_path_factory.getbasetemp(), "mangled.yaml")
    path.write_text(TEXT[:position] + junk + TEXT[position + length :], encoding="utf-8")
    try:
        assert load_job(path).name == "mangled"
    except InputError as error:
        assert str(path) in str(error)
