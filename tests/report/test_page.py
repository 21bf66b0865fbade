import base64
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

import gadray
from gadray.report.figures.topomaps import project_electrodes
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
        "Correlation with the score: PLI",
        "Importance by band and region",
        "The search's trials",
    ]
    assert all(link.startswith("data:") for link in page.links)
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


def test_figures_are_written_as_svg_and_png_and_other_files_are_safe(sweep, tmp_path):
    assert gadray_command("report", sweep.path, "-o", tmp_path / "r.html", "--figures", tmp_path / "f").exit_code == 0
    svgs, pngs = (sorted((tmp_path / "f").glob(f"*.{kind}")) for kind in ("svg", "png"))
    assert len(svgs) == len(pngs) == len(Page(tmp_path / "r.html").figures)
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in pngs)
    (tmp_path / "job.yaml").write_text("mine")
    assert gadray_command("report", sweep.path, "-o", tmp_path / "job.yaml").exit_code == 2
    assert (tmp_path / "job.yaml").read_text() == "mine"


def test_a_run_of_features_alone_has_a_report_without_scores(ray_cluster, tmp_path):
    store = gadray.submit(write_job(tmp_path, target=None, models=None))
    page = submitted_page(store)
    assert not page.figures and "All models" not in page.text and "12 of 12 recordings were used" in page.text
    assert "features only" in gadray_command("results", store.path).stderr


def test_the_head_has_its_nose_up_and_its_left_on_the_left():
    places = project_electrodes(["Fpz", "Oz", "T7", "T8", "Cz", "unknown"])
    expected = {"Fpz": (0, 0.85), "Oz": (0, -0.85), "T7": (-0.85, 0), "T8": (0.85, 0), "Cz": (0, 0)}
    assert places.keys() == expected.keys()
    np.testing.assert_allclose(list(places.values()), list(expected.values()), atol=0.2)
