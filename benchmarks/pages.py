"""The pages of results, which hold what was measured, and the verdicts, which stay out of them."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cdr_pg
from benchmarks import harness

OVERVIEW = "speed.md"
# Each section's figures, from which the pages are put together.
FIGURES = "figures.json"
PAGES = {
    "search": "`cdr.search` on vector columns",
    "native": "Plain SQL on the weighted walk",
    "spaces": "Spaces, words and learning",
    "sketches": "The smallest indexes",
}
CELLS = "A cell is recall@10, then the median time in milliseconds."
CELLS_IN_U = "A cell is recall@10, then the median time in U."
METHOD = "[The method](method.md) describes the data, the weights and the unit U."


@dataclass
class Page:
    """What a section adds to a page. Tables of one title are joined, with a column for `part`."""

    name: str
    part: str | None = None
    verdicts: list[list[str]] = field(default_factory=list)
    tables: list[dict[str, Any]] = field(default_factory=list)

    def judge(self, what: str, target: str, measured: str, met: bool) -> None:
        self.verdicts.append(["met" if met else "MISSED", what, target, measured])
        print(" ", *self.verdicts[-1], sep=" | ", flush=True)

    def add_table(
        self, title: str, note: str, header: Sequence[str], rows: Iterable[Sequence[object]]
    ) -> None:
        cells = [list(map(str, row)) for row in rows]
        if self.part:
            header = ["set", *header]
            cells = [["" if n else self.part, *row] for n, row in enumerate(cells)]
        self.tables.append({"title": title, "note": note, "header": list(header), "rows": cells})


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


def replace_part(path: Path, title: str, heading: str, parts: Sequence[str]) -> None:
    """Write one chapter of a file, and keep the others."""
    _, *earlier = path.read_text().split("\n## ") if path.exists() else [""]
    bodies = {body.partition("\n")[0]: body.strip() for body in earlier}
    bodies[heading] = "\n\n".join([heading, *parts])
    chapters = (f"## {body}" for body in bodies.values())
    harness.write_report(path.name, f"# {title}", *chapters, folder=path.parent)


def publish(folder: Path, section: str, page: Page, facts: Mapping[str, Any]) -> None:
    """Replace one section's figures, and write its page and the overview again.

    `facts` has the section's `seconds`, its `machine`, and the name of the `error` that ended it.
    """
    path = folder / FIGURES
    figures = json.loads(path.read_text()) if path.exists() else {}
    figures[section] = {"page": page.name, **facts, "tables": page.tables}
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(figures, ensure_ascii=False) + "\n")
    _write_page(folder, page.name, {n: f for n, f in figures.items() if f["page"] == page.name})
    written = [name for name in PAGES if any(f["page"] == name for f in figures.values())]
    harness.write_report(
        OVERVIEW,
        "# Speed and recall",
        _origin(figures),
        "\n".join(f"- [{PAGES[name]}]({name}.md)" for name in written),
        folder=folder,
    )


def _origin(figures: Mapping[str, Any]) -> str:
    machines = " and ".join(dict.fromkeys(own["machine"] for own in figures.values()))
    seconds = sum(own["seconds"] for own in figures.values())
    return f"Written by `make bench` in {seconds:,.0f} s, on {machines}. {METHOD}"


def _write_page(folder: Path, name: str, figures: Mapping[str, Any]) -> None:
    parts = [f"# {PAGES[name]}", _origin(figures)]
    by_title: dict[str, list[dict[str, Any]]] = {}
    for section, own in figures.items():
        if own["error"]:
            parts.append(f"The section `{section}` is incomplete: it raised {own['error']}.")
        for table in own["tables"]:
            by_title.setdefault(table["title"], []).append(table)
    for title, tables in by_title.items():
        notes = {table["note"]: table["rows"][0][0] for table in tables}
        note = " ".join(
            f"{part}: {note}" if len(notes) > 1 else note for note, part in notes.items()
        )
        rows = [row for table in tables for row in table["rows"]]
        parts += [f"## {title}", note, harness.table(tables[0]["header"], rows)]
    harness.write_report(f"{name}.md", *parts, folder=folder)
