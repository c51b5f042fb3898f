"""`make bench`: measure speed and recall, judge each target, and write a page for each section."""

import argparse
import time
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from benchmarks import datasets, harness, pages, study
from benchmarks.pages import Page, Run
from benchmarks.sections import hard_sets, narrow, plpython, scale, small, space, speed, writes

QUERIES = 200
TRIAL_QUERIES = 20
TRIAL_FOLDER = Path("build/benchmarks")
TRIAL_SETTINGS = {"shared_buffers": "256MB", "maintenance_work_mem": "256MB"}
# Each section's title and what it runs, most important first.
SECTIONS: dict[str, tuple[str, Callable[[Run], None]]] = {
    "images": ("Images", speed.images),
    "text": ("Text", speed.text),
    "space": ("A space", space.measure),
    "writes": ("Writes", writes.measure),
    "narrow": ("Narrow vectors", narrow.measure),
    "small": ("Small tables", small.measure),
    "patches": ("Photo patches", partial(hard_sets.measure, datasets.patches)),
    "unrelated": ("Unrelated fields", partial(hard_sets.measure, datasets.unrelated)),
    "duplicates": ("Text with duplicates", partial(hard_sets.measure, datasets.duplicates)),
    "flights": ("Flights", partial(hard_sets.measure, datasets.flights)),
    "plpython": ("PL/Python", plpython.measure),
    "scale": ("Ten times the rows", scale.measure),
}


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument(
        "--rows",
        type=int,
        help=f"a quick trial: at most this many rows, few queries, and pages in {TRIAL_FOLDER}",
    )
    parser.add_argument("--builds", type=int, default=study.BUILDS, help="builds of each index")
    parser.add_argument("--out", type=Path, help="the folder for the pages")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"no section is called {unknown[0]}; choose from {', '.join(SECTIONS)}")
    if options.rows is not None and options.rows < 100:
        parser.error(f"--rows is {options.rows}, but must be at least 100")
    options.out = options.out or (TRIAL_FOLDER if options.rows else harness.RESULTS)
    return options


def _run_section(name: str, options: argparse.Namespace) -> bool:
    """Returns whether it ran to its end. If not, its page says so and keeps what was measured."""
    title, measure = SECTIONS[name]
    page, start = Page(name, title, options.out), time.monotonic()
    queries, machine, finished = TRIAL_QUERIES if options.rows else QUERIES, "no server", True
    print(f"Measuring: {title}", flush=True)
    try:
        with harness.server(**(TRIAL_SETTINGS if options.rows else {})) as db:
            machine = harness.machine(db)
            measure(Run(db, page, options.rows, queries, options.builds))
    except Exception as error:
        traceback.print_exc()
        page.judge("the section", "runs to its end", f"it raised {type(error).__name__}", False)
        finished = False
    command = f"python -m benchmarks.run {name}" + (f" --rows {options.rows}" * bool(options.rows))
    page.write(
        f"Written by `{command}` in {time.monotonic() - start:.0f} s, on {machine}. "
        "[Benchmarks](../benchmarks.md) describes the data, the families of weights and the unit U."
    )
    pages.write_overview(options.out, {name: title for name, (title, _) in SECTIONS.items()})
    return finished


def main(arguments: Sequence[str] | None = None) -> None:
    options = _options(arguments)
    if failed := [name for name in options.sections or SECTIONS if not _run_section(name, options)]:
        raise SystemExit(f"these sections failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
