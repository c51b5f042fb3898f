"""The pages of results, which hold what was measured, and the verdicts, which stay out of them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cdr_pg
from benchmarks import harness

OVERVIEW = "speed.md"
CELLS = "A cell is recall@10, then the median time in milliseconds."
METHOD = "[Development](../development.md) describes the data, the weights and the unit U."


def replace_part(path: Path, title: str, heading: str, parts: Sequence[str]) -> None:
    """Write one part of a page that several sections share, and keep the others."""
    _, *earlier = path.read_text().split("\n## ") if path.exists() else [""]
    bodies = {body.partition("\n")[0]: body.strip() for body in earlier}
    bodies[heading] = "\n\n".join([heading, *parts])
    chapters = (f"## {body}" for body in bodies.values())
    harness.write_report(path.name, f"# {title}", *chapters, folder=path.parent)


@dataclass
class Page:
    """With a `part`, this is only the part of the page that has that heading."""

    name: str
    title: str
    folder: Path
    part: str | None = None
    verdicts: list[list[str]] = field(default_factory=list)
    parts: list[str] = field(default_factory=list)

    def judge(self, what: str, target: str, measured: str, met: bool) -> None:
        self.verdicts.append(["met" if met else "MISSED", what, target, measured])
        print(" ", *self.verdicts[-1], sep=" | ", flush=True)

    def add_table(
        self, title: str, note: str, header: Sequence[str], rows: Iterable[Sequence[object]]
    ) -> None:
        level = "###" if self.part else "##"
        self.parts += [f"{level} {title}", note, harness.table(header, rows)]

    def write(self, introduction: str) -> None:
        name, parts = f"{self.name}.md", [introduction, *self.parts]
        if self.part:
            replace_part(self.folder / name, self.title, self.part, parts)
        else:
            harness.write_report(name, f"# {self.title}", *parts, folder=self.folder)


@dataclass(frozen=True)
class Run:
    """What a section is given. `rows` caps the size of every table, for a quick trial.

    `shared` lasts as long as the server, and holds what the sections on one set have in common.
    """

    db: cdr_pg.Database
    page: Page
    rows: int | None
    queries: int
    shared: dict[str, Any] = field(default_factory=dict)

    def capped(self, rows: int) -> int:
        return min(rows, self.rows or rows)


def write_overview(folder: Path, titles: Mapping[str, str]) -> None:
    written = [name for name in titles if (folder / f"{name}.md").exists()]
    harness.write_report(
        OVERVIEW,
        "# Speed and recall",
        f"Written by `make bench`. Each page names its hardware. {METHOD}",
        "\n".join(f"- [{titles[name]}]({name}.md)" for name in written),
        folder=folder,
    )
