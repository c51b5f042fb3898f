"""Programs that were written against release 0.3.0 keep working. tests/test_docs.py has 0.1.0's."""

import pytest

from tests.test_citus import cluster, coordinator  # noqa: F401
from tests.test_docs import run_samples, samples
from tests.upgrade import third_release

FROZEN = third_release.folder()
PAGES = [FROZEN / "README.md", *sorted((FROZEN / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if samples(p)], ids=lambda page: page.name)
def test_the_samples_of_the_third_release_still_run(page, tmp_path, monkeypatch, request):
    run_samples(page, FROZEN / "examples", tmp_path, monkeypatch, request)
