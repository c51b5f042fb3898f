"""Programs written against 0.2.0 and 0.3.0 keep working. tests/test_docs.py has those of 0.1.0."""

import pytest

from tests.test_citus import cluster, coordinator  # noqa: F401
from tests.test_docs import run_samples, samples
from tests.upgrade import second_release, third_release


def pages(release):
    return [release.folder() / "README.md", *sorted((release.folder() / "docs").glob("*.md"))]


# A page of the second release runs only if it has a sample that the third no longer had.
THIRD = {sample for page in pages(third_release) for sample in samples(page)}
CASES = [
    pytest.param(release, page, id=f"{release.version}-{page.name}")
    for release, known in ((second_release, THIRD), (third_release, set()))
    for page in pages(release)
    if set(samples(page)) - known
]


@pytest.mark.parametrize(("earlier", "page"), CASES)
def test_the_samples_of_a_release_still_run(earlier, page, tmp_path, monkeypatch, request):
    run_samples(page, earlier.folder() / "examples", tmp_path, monkeypatch, request)
