"""MkDocs hooks that bring files from outside docs/ into the site.

Links are written for the checkout, so that the pages read as plain Markdown. In the site, the root of the
checkout and docs/ are one folder.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).parent.parent
_ROOT_PAGES = ("storage_layout.md", "CONTRIBUTING.md", "CHANGELOG.md")
_DOWNLOADS = ("CITATION.cff", "examples/*.py", "jobs/*.yaml", "cluster/*")
_RELATIVE_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)[^)#\s]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for pattern in (*_ROOT_PAGES, *_DOWNLOADS):
        for path in sorted(_ROOT.glob(pattern)):
            files.append(File.generated(config, path.relative_to(_ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    in_site = posixpath.dirname(page.file.src_uri)
    in_checkout = "" if page.file.src_uri in _ROOT_PAGES else posixpath.join("docs", in_site)

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(in_checkout, link[0])).removeprefix("docs/")
        return posixpath.relpath(target, in_site or ".")

    return _RELATIVE_LINK.sub(moved, markdown)
