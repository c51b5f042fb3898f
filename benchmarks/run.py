"""`make bench`: measure speed and recall, write the pages of results, and judge the targets."""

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
from benchmarks.sections import feed, learning, native, scale, search, sketches, space, words

QUERIES = 100
TRIAL_QUERIES = 20
BUILD_FOLDER = Path("build/benchmarks")
VERDICTS = "verdicts.md"
TRIAL_SETTINGS = {"shared_buffers": "256MB", "maintenance_work_mem": "256MB"}


@dataclass(frozen=True)
class Section:
    """`part` names the set whose rows it adds to the tables of its `page`.

    A section that `follows` another takes over its server and tables, when it runs right after it.
    """

    page: str
    measure: Callable[[Run], None]
    part: str | None = None
    follows: str | None = None


def _main_set(name: str, data: Any, mild_units: float | None) -> dict[str, Section]:
    """A set without a limit in U for mild weights is only compared with its peers."""
    on_it = partial(Section, part=name, follows=name)
    by_search = partial(search.main_set, data, is_in_units=bool(mild_units))
    by_sql = partial(native.measure, data, is_text=name != "images", mild_units=mild_units)
    smallest = partial(sketches.measure, data, with_sketches=name == "images")
    sections = {name: on_it("search", by_search), f"{name}-native": on_it("native", by_sql)}
    return sections | ({f"{name}-sketches": on_it("sketches", smallest)} if mild_units else {})


def _other_set(name: str, measure: Any, data: Any, **options: Any) -> dict[str, Section]:
    return {name: Section("search", partial(measure, data, **options), name)}


# Most important first.
SECTIONS = {
    **_main_set("minilm", datasets.minilm, 0.7),
    **_main_set("images", datasets.fashion, 0.4),
    **_other_set("chunks", search.hard_set, datasets.chunks, is_chunked=True),
    "space": Section("spaces", space.measure),
    "words": Section("spaces", words.measure),
    **_main_set("text", datasets.text, None),
    **_other_set("unrelated", search.hard_set, datasets.unrelated),
    **_other_set("patches", search.hard_set, datasets.patches),
    **_other_set("duplicates", search.hard_set, datasets.duplicates),
    **_other_set("off-centre", search.hard_set, datasets.off_centre),
    "kinds": Section("spaces", space.kinds),
    **_other_set("wide", search.against_scan, datasets.wide),
    **_other_set("narrow", search.against_scan, partial(datasets.flights, 200_000, 8)),
    "feed": Section("spaces", feed.measure),
    "learning": Section("spaces", learning.measure),
    "scale": Section("search", scale.measure),
}


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        default=list(SECTIONS),
        help=f"by default all of {', '.join(SECTIONS)}",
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
    section, start, error = SECTIONS[name], time.monotonic(), None
    page = Page(section.page, section.part)
    print(f"Measuring: {name}", flush=True)
    machine = shared.get("machine") or shared.setdefault("machine", harness.machine(db))
    try:
        section.measure(Run(db, page, given.rows, TRIAL_QUERIES if given.rows else QUERIES, shared))
    except Exception as raised:
        traceback.print_exc()
        error = type(raised).__name__
        page.judge("the section", "runs to its end", f"it raised {error}", False)
    seconds = round(time.monotonic() - start)
    print(origin := f"The section {name} took {seconds} s, on {machine}.")
    pages.publish(given.out, name, page, {"seconds": seconds, "machine": machine, "error": error})
    verdicts = harness.table(["verdict", "what", "target", "measured"], page.verdicts)
    pages.replace_part(given.verdicts, "Verdicts", name, [origin, verdicts])
    return error is None


def main(arguments: Sequence[str] | None = None) -> None:
    given, failed = _parse(arguments), []
    if given.sections == list(SECTIONS):
        (given.out / pages.FIGURES).unlink(missing_ok=True)
    for _, names in groupby(given.sections, lambda name: SECTIONS[name].follows or name):
        with harness.server(**(TRIAL_SETTINGS if given.rows else {})) as db:
            shared: dict[str, Any] = {}
            failed += [name for name in names if not _run_section(name, given, db, shared)]
    if failed:
        raise SystemExit(f"these sections failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
