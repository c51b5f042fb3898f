"""Every code sample in the README and docs/ runs, page by page, from top to bottom.

A page's samples share a scratch folder and its database, `./data`. Output is shown in `text`
blocks, which are not run. A comment above a sample changes how it is run:

    <!-- needs: citus -->       only with --citus-dsn
    <!-- needs: model -->       not from the bare wheel, since it needs the `embed` extra
    <!-- needs: native -->      only where the server has cdr_native
    <!-- needs: plpython -->    only where the server has PL/Python
    <!-- run by: NAME -->       elsewhere: a make target or an install command cannot run in itself
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cdr_pg
from tests.support import ROOT, needs, run_program
from tests.test_citus import cluster, coordinator  # noqa: F401
from tests.upgrade import first_release

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MANUAL = [page for page in PAGES if page.parent.name != "results"]
FIRST_RELEASE_PAGES = [
    "README.md",
    *(f"docs/{name}.md" for name in ("accuracy", "cli", "formats", "indexing", "operations")),
    *(f"docs/{name}.md" for name in ("python", "scaling", "sql", "sqlalchemy")),
]
SAMPLE = re.compile(r"(?:<!-- ([^\n]*) -->\n)?^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def samples(page):
    return [match.groups() for match in SAMPLE.finditer(page.read_text()) if match[2] != "text"]


@pytest.mark.parametrize("page", [p for p in PAGES if samples(p)], ids=lambda page: page.name)
def test_the_samples_of_a_page(page, tmp_path, monkeypatch, request):
    run_samples(page, ROOT / "examples", tmp_path, monkeypatch, request)


@pytest.mark.parametrize("name", FIRST_RELEASE_PAGES)
def test_the_samples_of_the_first_release_still_run(name, tmp_path, monkeypatch, request):
    """Programs that were written against release 0.1.0 keep working."""
    frozen = first_release.folder()
    assert samples(frozen / name)
    run_samples(frozen / name, frozen / "examples", tmp_path, monkeypatch, request)


def run_samples(page, examples, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    shutil.copytree(examples, tmp_path / "examples")
    names, skipped = {"__name__": __name__}, []
    with cdr_pg.connect("./data") as db:
        monkeypatch.setenv("DATABASE_URL", db.dsn.replace("postgresql:", "postgresql+psycopg:"))
        for note, language, code in samples(page):
            if note == "needs: citus" and not request.config.getoption("--citus-dsn"):
                skipped.append("the other samples ran, but one needs --citus-dsn")
            elif note == "needs: plpython" and not installs(db, plpython=True):
                needs(False, "a sample needs PL/Python with NumPy")
            elif note == "needs: native" and not installs(db, native=True):
                needs(False, "a sample needs cdr_native")
            elif note and note.startswith("run by: "):
                assert (ROOT / note.removeprefix("run by: ")).exists()
            elif language == "python":
                exec(compile(code, str(page), "exec"), names)
            elif language == "sql":
                dsn = request.getfixturevalue("cluster") if note == "needs: citus" else db.dsn
                run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", dsn, input=code)
            else:
                assert language == "sh"
                subprocess.run(["sh", "-ec", code], check=True)
    if skipped:
        pytest.skip(skipped[0])


def installs(db, **parts):
    try:
        db.install(**parts)
    except cdr_pg.SchemaError:
        return False
    return True


def prose(page):
    """A page without its code."""
    return re.sub(r"`[^`]*`", "", SAMPLE.sub("", page.read_text()))


def anchors(page):
    """The anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", SAMPLE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_source_names_only_pages_that_exist():
    folders = "benchmarks", "cdr_pg", "examples", "migrations", "native", "sql", "tests"
    named = {
        (name, path.name)
        for folder in folders
        for path in (ROOT / folder).rglob("*")
        if path.suffix in (".py", ".sql", ".c", ".h", ".js") and "fixtures" not in path.parts
        for name in re.findall(r"docs/[\w/-]+\.md", path.read_text())
    }
    assert named
    assert not {(name, source) for name, source in named if not (ROOT / name).exists()}


def test_our_own_words_stay_on_the_page_that_explains_them():
    own = r"\b(?:fold|seal|doubt|effort|lift|(?<!connection\s)pool)(?:s|ed)?\b"
    users = {page.name for page in MANUAL if re.search(own, prose(page), re.IGNORECASE)}
    assert users == {"how-it-works.md"}
