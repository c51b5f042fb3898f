"""The pages of results: one for each section, and an overview of their targets."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import cdr_pg
from benchmarks import harness

OVERVIEW = "speed.md"
CELLS = "A cell is recall@10, then the median time in milliseconds."
_TARGET_COLUMNS = ["what", "target", "measured", "met"]
_MET, _MISSED = "yes", "**no**"


@dataclass
class Page:
    name: str
    title: str
    folder: Path
    targets: list[list[str]] = field(default_factory=list)
    parts: list[str] = field(default_factory=list)

    def judge(self, what: str, target: str, measured: str, met: bool) -> None:
        self.targets.append([what, target, measured, _MET if met else _MISSED])
        print(" ", *self.targets[-1], sep=" | ", flush=True)

    def add_table(
        self, title: str, note: str, header: Sequence[str], rows: Iterable[Sequence[object]]
    ) -> None:
        self.parts += [f"## {title}", note, harness.table(header, rows)]

    def write(self, introduction: str) -> None:
        targets = ["## Targets", harness.table(_TARGET_COLUMNS, self.targets)]
        harness.write_report(
            f"{self.name}.md",
            f"# {self.title}",
            introduction,
            *(targets if self.targets else []),
            *self.parts,
            folder=self.folder,
        )


@dataclass(frozen=True)
class Run:
    """What a section is given. `rows` caps the size of every table, for a quick trial."""

    db: cdr_pg.Database
    page: Page
    rows: int | None
    queries: int
    builds: int

    def capped(self, rows: int) -> int:
        return min(rows, self.rows or rows)


def _targets_on(page: Path) -> list[list[str]]:
    rows = (line.strip("| ").split(" | ") for line in page.read_text().splitlines())
    return [row for row in rows if len(row) == len(_TARGET_COLUMNS) and row[-1] in (_MET, _MISSED)]


def write_overview(folder: Path, titles: Mapping[str, str]) -> None:
    """It reads the pages back, so that it also covers the sections of earlier runs."""
    counts, misses = [], []
    for name, title in titles.items():
        if not (page := folder / f"{name}.md").exists():
            counts.append([title, "not run"])
            continue
        link, targets = f"[{title}]({page.name})", _targets_on(page)
        missed = [[link, *row[:-1]] for row in targets if row[-1] == _MISSED]
        met = f"{len(targets) - len(missed)} of {len(targets)}" if targets else "it has none"
        counts.append([link, met])
        misses += missed
    harness.write_report(
        OVERVIEW,
        "# Speed and recall",
        "Written by `make bench`. Each page has its figures and the hardware, and "
        "[Benchmarks](../benchmarks.md) has the method.",
        harness.table(["page", "targets met"], counts),
        "## Targets that are missed",
        harness.table(["page", *_TARGET_COLUMNS[:-1]], misses) if misses else "None.",
        folder=folder,
    )
