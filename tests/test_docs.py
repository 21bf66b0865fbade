"""The docs' snippets run, their links lead somewhere, and they cover every job key, command and public name."""

import re
import shlex
import shutil
import typing

import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel

import gadray
from gadray.cli.main import main
from gadray.job.loading import validate
from gadray.job.schema import Data, ExternalCohort, Job
from gadray.job.text import parse_yaml
from gadray.pipeline.plan.checks import check_job
from tests.conftest import ROOT
from tests.jobs import gadray_command

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def having(language):
    return pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, language)], ids=lambda page: page.name)


@pytest.fixture
def run_snippets(sweep, simulated_folder, tmp_path, monkeypatch):
    shutil.copytree(sweep.path, tmp_path / "gadray.zarr")
    shutil.copytree(simulated_folder, tmp_path / "cohort")
    monkeypatch.chdir(tmp_path)

    def run(page):
        names = {}
        for block in blocks(page, "python"):
            exec(compile(block, str(page), "exec"), names)
        return names

    return run


@having("python")
def test_python_snippets_run(page, run_snippets):
    assert run_snippets(page).keys() - {"__builtins__"}


def commands(page):
    lines = [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()]
    return [words[1:] for words in lines if words[:1] == ["gadray"]]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_shell_snippets_are_valid_commands(page):
    """`make test-wheel` also runs those of the tutorial."""
    for name, *arguments in commands(page):
        assert main.get_command(None, name).make_context(name, arguments).args == []


def test_the_readmes_commands_run(sweep, simulated_folder, tmp_path, monkeypatch):
    """Its jobs are only planned here. `make test-slow` runs every shipped job."""
    shutil.copytree(sweep.path, tmp_path / "gadray.zarr")
    shutil.copytree(simulated_folder, tmp_path / "my_cohort")
    monkeypatch.chdir(tmp_path)
    for command in commands(ROOT / "README.md"):
        outcome = gadray_command(*command, *["--dry-run"] * (command[0] == "submit"))
        assert outcome.exit_code == 0 and outcome.stdout, outcome.stderr


def test_plain_xarray_reads_what_gadray_reads(sweep, run_snippets):
    names = run_snippets(ROOT / "storage_layout.md")
    assert "gadray" not in names
    for table in ("results", "predictions", "recordings"):
        plain = names["read_table"](table).reset_index(drop=True)
        pd.testing.assert_frame_equal(plain, getattr(sweep, table)(), check_dtype=False, check_column_type=False)
    ours = sweep.features("pli", window=10)
    np.testing.assert_array_equal(names["pli"], ours)
    for coordinate in ("recording", "start", "band", "pair"):
        assert names["pli"][coordinate].values.tolist() == ours[coordinate].values.tolist()


@having("yaml")
def test_yaml_snippets_are_valid_parts_of_a_job(page):
    for block in blocks(page, "yaml"):
        if not block.startswith("# cluster file"):
            content = {"target": {"column": "group", "task": "classification"}} | parse_yaml(block, page.name)
            if content.keys() & {"evaluation", "vary"}:
                content.setdefault("models", ["linear"])
            data = content.setdefault("data", {})
            data.setdefault("path", None if "simulate" in data else "cohort")
            check_job(validate(Job, content, page.name))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def job_keys(annotation, path=()):
    if annotation is ExternalCohort:
        own = ExternalCohort.model_fields.keys() - Data.model_fields.keys()
        return {"evaluation.external", *(f"evaluation.external.{name}" for name in own)}
    if (
        isinstance(annotation, type)
        and issubclass(annotation, BaseModel)
        and path[-1:] not in (("features",), ("steps",))
    ):
        return {key for name, f in annotation.model_fields.items() for key in job_keys(f.annotation, (*path, name))}
    inner = {key for argument in typing.get_args(annotation) for key in job_keys(argument, path)}
    return inner if path[-1:] == ("external",) else inner - {".".join(path)} or {".".join(path)}


def test_the_documented_job_keys_are_exactly_the_real_ones():
    first_cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/job-file.md").read_text(), re.M)
    assert set(re.findall(r"`(.*?)`", " ".join(first_cells))) == job_keys(Job)


def test_every_command_and_option_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for name in main.list_commands(None):
        assert f"gadray {name}" in (ROOT / "docs/commands.md").read_text()
        for parameter in main.get_command(None, name).params:
            assert parameter.param_type_name == "argument" or any(flag in text for flag in parameter.opts)


def test_the_manuals_index_leads_to_every_page():
    index = ROOT / "docs/index.md"
    linked = {(index.parent / target).resolve() for target in re.findall(r"\]\(([^)#]+)", index.read_text())}
    assert {page.name for page in PAGES if page.resolve() not in linked} == {"README.md", "index.md"}


def test_the_api_reference_has_every_public_name():
    listed = re.findall(r"^::: gadray\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.M)
    assert {*listed, "__version__"} == set(gadray.__all__)


def test_the_citation_file_has_the_five_papers():
    references = parse_yaml((ROOT / "CITATION.cff").read_text(), "CITATION.cff")["references"]
    table = (ROOT / "docs/methods.md").read_text(encoding="utf-8")
    assert len({paper["doi"] for paper in references if f"doi:{paper['doi']}" in table}) == 5


def test_every_public_name_is_documented():
    text = (ROOT / "docs/python.md").read_text()
    methods = [name for name in dir(gadray.Store) if not name.startswith("_")]
    assert [name for name in (*gadray.__all__, *methods) if not re.search(rf"`{name}[`(]", text)] == []
