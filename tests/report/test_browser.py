"""Opens the reports in headless Chromium, and measures how they are laid out."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND",
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]  # fmt: skip

# A report may run no script, so a page around it does the measuring.
MEASURE = """<pre id="out"></pre><script>
onload = () => out.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(frame => {
  const page = frame.contentDocument, all = selector => [...page.querySelectorAll(selector)];
  all("details").forEach(details => details.open = true);
  return {
    images: all("img").length,
    broken: all("img").filter(image => !image.naturalWidth).map(image => image.alt),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    answer: all(".answer")[0].getBoundingClientRect().top,
    contents: all("nav a").map(link => page.querySelector(link.getAttribute("href"))?.textContent),
    headings: all("h2").map(heading => heading.textContent),
  };
}));
</script>"""


def open_in_chromium(page, action):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("Chromium is not installed")
    command = [browser, *FLAGS, f"--user-data-dir={page.parent / 'profile'}", action, page.as_uri()]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=180).stdout


def test_reports_of_two_classes_three_classes_and_a_continuous_target_display(clinical, every_family, sweep, tmp_path):
    pages = [Path(s.path, "reports", f"{s.info().id}.html").read_text("utf-8") for s in (clinical, every_family, sweep)]
    sizes = [(pages[0], 400), *((page, 1100) for page in pages)]
    frames = [f'<iframe width="{width}" height="700" srcdoc="{html.escape(page)}"></iframe>' for page, width in sizes]
    (tmp_path / "frames.html").write_text(f'<meta charset="utf-8">{"".join(frames)}{MEASURE}', encoding="utf-8")
    dom = open_in_chromium(tmp_path / "frames.html", "--dump-dom")
    measured = json.loads(html.unescape(re.search(r'<pre id="out">(.*?)</pre>', dom)[1]))
    assert len(measured) == 4
    for layout in measured:
        assert layout["images"] >= 8 and layout["broken"] == []
        assert layout["overflow"] == 0 and 0 < layout["answer"] < 300
        assert layout["contents"] == layout["headings"]
