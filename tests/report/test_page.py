import base64
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import gadray
from gadray.errors import InputError
from gadray.job.loading import load_job
from gadray.report.page import build_report
from gadray.results import TABLES
from tests.jobs import gadray_command, write_job


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.figures, self.links = set(), "", {}, []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.add(tag)
        self.links += [attrs[name] for name in ("src", "href") if name in attrs]
        if tag == "img":
            self.figures[attrs["alt"]] = ElementTree.fromstring(base64.b64decode(attrs["src"].partition(",")[2]))

    def handle_data(self, data):
        self.text += data


def submitted_page(store):
    return Page(Path(store.path, "reports", f"{store.info().id}.html"))


def test_a_regression_report_holds_its_parts_in_one_file(sweep):
    page = submitted_page(sweep)
    assert list(page.figures) == [
        "Score against window length",
        "The two splits side by side",
        "Predicted against true",
        "What is not brain, against the target",
        "Calibration plot",
        "Flow of participants",
        "Each group's spectrum",
        "The subjects behind the strongest findings",
        "Correlation with the score: PLI",
        "Importance by band and region",
        "Importance on the head",
        "The search's trials",
        "Score against each hyperparameter",
    ]
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert all("simulated data, quick run" in "".join(svg.itertext()) for svg in page.figures.values())
    checks = sweep.checks()
    answer = checks.loc[checks["severity"] == "answer", "message"].item()
    assert page.text.index(answer) < page.text.index("Warning") < page.text.index("All models")
    assert "12 simulated EEG recordings of 12 subjects" in page.text and "windows of 4 and 10 s" in page.text
    assert str(Path(sweep.path).parent) not in page.text


def test_hostile_names_stay_text(every_family):
    page = submitted_page(every_family)
    assert "script" not in page.tags
    assert "<script>alert(1)</script>" in page.text and "../<script>" in page.text
    labels = set(page.figures["Confusion matrix and ROC"].itertext())
    assert {"<script>alert(1)</script>", "=1+1", "$x^$ [red]"} <= labels
    assert (
        "$x^$ [red]"
        in gadray_command("submit", Path(every_family.path).with_name("job.yaml"), "--quick", "--dry-run").stdout
    )
    assert "Score against the number of features" in page.figures
    assert not {"The two splits side by side", "The search's trials"} & set(page.figures)


def test_figures_and_tables_are_saved_and_other_files_are_safe(sweep, tmp_path):
    options = "-o", tmp_path / "r.html", "--figures", tmp_path / "f", "--tables", tmp_path / "t"
    assert gadray_command("report", sweep.path, *options).exit_code == 0
    offered = {
        base64.b64decode(link.partition(",")[2]) for link in Page(tmp_path / "r.html").links if "data:text" in link
    }
    saved = {path.stem: path.read_bytes() for path in (tmp_path / "t").iterdir()}
    for_a_reviewer = {name: saved.pop(name) for name in ("job", "packages", "inputs")}
    assert load_job(tmp_path / "t/job.yaml", data="cohort").models == sweep.info().job.models
    assert f"numpy,{np.__version__}".encode() in for_a_reviewer["packages"]
    assert all(each.encode() in for_a_reviewer["inputs"] for each in sweep.recordings()["input_hash"])
    unrounded = {name for name, content in saved.items() if content not in offered}
    assert offered <= set(saved.values()) and "characteristics" in unrounded and unrounded <= TABLES.keys()
    assert all(b"simulated" in content for content in saved.values())
    assert all(b"simulated" in content for content in offered) and (tmp_path / "t/table_models.csv").exists()
    svgs, pngs = (sorted((tmp_path / "f").glob(f"*.{kind}")) for kind in ("svg", "png"))
    assert len(svgs) == len(pngs) == len(Page(tmp_path / "r.html").figures)
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in pngs)
    (tmp_path / "job.yaml").write_text("mine")
    assert gadray_command("report", sweep.path, "-o", tmp_path / "job.yaml").exit_code == 2
    assert (tmp_path / "job.yaml").read_text() == "mine"


def test_a_run_of_features_alone_has_a_report_without_scores(ray_cluster, tmp_path):
    store = gadray.submit(write_job(tmp_path, target=None, models=None))
    page = submitted_page(store)
    assert list(page.figures) == ["Flow of participants", "Each group's spectrum"]
    assert "All models" not in page.text and "12 of 12 recordings were used" in page.text
    assert "features only" in gadray_command("results", store.path).stderr


def test_a_clinical_report_has_every_part_of_tripod_ai(clinical):
    page = submitted_page(clinical)
    assert {
        "Flow of participants",
        "Calibration plot",
        "Decision curve",
        "Score in each subgroup",
        "Score against the number of training subjects",
        "Each group's spectrum",
        "Group means: relative power",
        "Selected features by family, band and region",
        "Selected features on the head",
        "Strength of the selected connections by region",
    } <= set(page.figures)
    for title in ("Characteristics of the participants", "What the EEG adds", "External validation", "TRIPOD+AI"):
        assert title in page.text
    flow = set(page.figures["Flow of participants"].itertext())
    assert {"Analysed: 16 recordings of 16 subjects", "GAD: 6 subjects", "External cohort clinic"} <= flow


def test_sensitivity_in_the_terminal_and_the_page_is_that_of_the_predictions(clinical):
    rows = clinical.predictions().query("model == 'auto' and split == 'subject' and true == 'GAD'")
    sensitivity = (rows.groupby("subject", observed=True)["proba_GAD"].mean() > 0.5).mean()
    for text in (gadray_command("results", clinical.path).stdout, submitted_page(clinical).text):
        assert f"For GAD, the model has sensitivity {sensitivity:.2f} (" in text
        assert "PPV" in text and "NPV" in text


def test_a_released_store_gets_a_report_and_matplotlib_figures(released_store):
    report = build_report(released_store, None)
    assert {"scores", "predictions", "flow", "differences_1", "importance"} <= set(report.figures)
    assert all(isinstance(figure, Figure) for figure in report.figures.values())
    assert report.figures["scores"]._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="scores"):
        gadray.report_figure(released_store.path, "score")
