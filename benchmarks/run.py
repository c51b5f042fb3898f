"""`make bench`: measure speed and recall, write a page for each section, and judge the targets."""

import argparse
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import cdr_pg
from benchmarks import datasets, harness, pages
from benchmarks.pages import Page, Run
from benchmarks.sections import (
    compact,
    feed,
    hard_sets,
    learning,
    narrow,
    native,
    options,
    ordinary,
    plpython,
    scale,
    small,
    space,
    words,
    writes,
)

QUERIES = 150
TRIAL_QUERIES = 20
BUILD_FOLDER = Path("build/benchmarks")
VERDICTS = "verdicts.md"
TRIAL_SETTINGS = {"shared_buffers": "256MB", "maintenance_work_mem": "256MB"}
SHARED_PAGES = {
    "native": "Plain SQL on the weighted walk",
    "compact": "The compact index",
    "hard": "Sets on which a graph tends to miss",
}


@dataclass(frozen=True)
class Section:
    """`page` names the shared page of which it is a part; otherwise it has a page of its own.

    A section that `follows` another takes over its server and tables, when it runs right after it.
    """

    title: str
    measure: Callable[[Run], None]
    page: str | None = None
    follows: str | None = None
    on_request: bool = False


def _native(name: str, title: str, data: Any, mild_units: float | None) -> dict[str, Section]:
    measure = partial(native.measure, data, is_text=name != "images", mild_units=mild_units)
    return {f"{name}-native": Section(title, measure, "native", follows=name)}


def _text(name: str, title: str, data: Any, sketches: bool = False) -> dict[str, Section]:
    measure_compact = partial(compact.text, data, sketches=sketches)
    return {
        name: Section(title, partial(ordinary.measure, data, is_text=True)),
        f"{name}-compact": Section(title, measure_compact, "compact", follows=name),
    }


def _hard(title: str, data: Any, compact: bool = False) -> Section:
    return Section(title, partial(hard_sets.measure, data, compact=compact), "hard")


# Most important first.
SECTIONS = {
    **_text("minilm", "MiniLM text", datasets.minilm, sketches=True),
    **_native("minilm", "MiniLM text", datasets.minilm, 0.7),
    "images": Section("Images", partial(ordinary.measure, datasets.fashion, is_text=False)),
    "images-compact": Section("Images", compact.images, "compact", follows="images"),
    **_native("images", "Images", datasets.fashion, 0.4),
    "space": Section("A space", space.measure),
    "kinds": Section("Places, tags, counts and budgets", space.kinds),
    "words": Section("Words and meaning", words.measure),
    "feed": Section("A feed", feed.measure),
    "learning": Section("Search by examples", learning.measure),
    "wide": Section("Three wide fields", compact.wide, "compact"),
    "small": Section("Small tables", small.measure),
    "narrow": Section("Narrow vectors", narrow.measure),
    **_text("text", "WordLlama text", datasets.text),
    **_native("text", "WordLlama text", datasets.text, None),
    "patches": _hard("Photo patches", datasets.patches),
    "unrelated": _hard("Unrelated fields", datasets.unrelated),
    "duplicates": _hard("Text with duplicates", datasets.duplicates),
    "off-centre": _hard("Off-centre embeddings", datasets.off_centre, compact=True),
    "text-60000": Section(
        "WordLlama text, twice the rows",
        partial(ordinary.measure, partial(datasets.text, rows=60_000), is_text=True),
        on_request=True,
    ),
    "options": Section("Higher recall, and default storage", options.measure, on_request=True),
    "writes": Section("Writes", writes.measure, on_request=True),
    "plpython": Section("PL/Python", plpython.measure, on_request=True),
    "scale": Section("Ten times the rows", scale.measure, on_request=True),
}


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    usual = [name for name, section in SECTIONS.items() if not section.on_request]
    others = [name for name in SECTIONS if name not in usual]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        default=usual,
        help=f"by default {', '.join(usual)}; on request {', '.join(others)}",
    )
    parser.add_argument(
        "--rows",
        type=int,
        help=f"a quick trial: at most this many rows, few queries, and pages in {BUILD_FOLDER}",
    )
    parser.add_argument("--out", type=Path, help="the folder for the pages and the verdicts")
    given = parser.parse_args(arguments)
    if unknown := [name for name in given.sections if name not in SECTIONS]:
        parser.error(f"no section is called {unknown[0]}; choose from {', '.join(SECTIONS)}")
    if given.rows is not None and given.rows < 100:
        parser.error(f"--rows is {given.rows}, but must be at least 100")
    given.verdicts = (given.out or BUILD_FOLDER) / VERDICTS
    given.out = given.out or (BUILD_FOLDER if given.rows else harness.RESULTS)
    return given


def _run_section(
    name: str, given: argparse.Namespace, db: cdr_pg.Database, shared: dict[str, Any]
) -> bool:
    """Returns whether it ran to its end. If not, its page says so and keeps what was measured."""
    section, start, finished = SECTIONS[name], time.monotonic(), True
    if section.page:
        page = Page(section.page, SHARED_PAGES[section.page], given.out, part=section.title)
    else:
        page = Page(name, section.title, given.out)
    print(f"Measuring: {name}", flush=True)
    machine = shared.get("machine") or shared.setdefault("machine", harness.machine(db))
    try:
        section.measure(Run(db, page, given.rows, TRIAL_QUERIES if given.rows else QUERIES, shared))
    except Exception as error:
        traceback.print_exc()
        page.judge("the section", "runs to its end", f"it raised {type(error).__name__}", False)
        page.parts.append(f"This section is incomplete: it raised {type(error).__name__}.")
        finished = False
    command = f"python -m benchmarks.run {name}" + (f" --rows {given.rows}" * bool(given.rows))
    origin = f"Written by `{command}` in {time.monotonic() - start:.0f} s, on {machine}."
    print(origin)
    page.write(f"{origin} {pages.METHOD}")
    verdicts = harness.table(["verdict", "what", "target", "measured"], page.verdicts)
    pages.replace_part(given.verdicts, "Verdicts", name, [origin, verdicts])
    return finished


def main(arguments: Sequence[str] | None = None) -> None:
    given, failed = _parse(arguments), []
    titles = {
        s.page or name: SHARED_PAGES.get(s.page or "", s.title) for name, s in SECTIONS.items()
    }
    for _, names in groupby(given.sections, lambda name: SECTIONS[name].follows or name):
        with harness.server(**(TRIAL_SETTINGS if given.rows else {})) as db:
            shared: dict[str, Any] = {}
            failed += [name for name in names if not _run_section(name, given, db, shared)]
        pages.write_overview(given.out, titles)
    if failed:
        raise SystemExit(f"these sections failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
