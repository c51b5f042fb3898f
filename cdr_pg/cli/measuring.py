"""The commands that measure how well search does."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

import numpy as np

import cdr_pg
from cdr_pg.cli import opening, output, spelling
from cdr_pg.store.search.searchable import Searchable

# Programs read these by position, so later additions come after `tune`'s "recommended".
_COLUMNS = ["compression", "candidates", "recall", "recall_error", "milliseconds", "size"]


def _weight_sets(target: Searchable, options: Namespace) -> list[Any] | None:
    if options.weights:
        return [spelling.weights(target, [text], "weights") for text in options.weights]
    if not (target.fields or target.dims):
        return None
    output.note("No --weights given: using random ones from 0.1 to 1.2.")
    drawn = np.random.default_rng(0).uniform(0.1, 1.2, (20, len(target.fields) or target.dims or 0))
    return [dict(zip(target.fields, row, strict=True)) if target.fields else row for row in drawn]


def evaluate(options: Namespace) -> None:
    """Measure the recall of search as it is set up now, against exact answers."""
    with opening.existing_database(options) as db:
        target = opening.target(db, options)
        shares = [spelling.weights(target, [text], "shares") for text in options.shares] or None
        found = cdr_pg.evaluate(
            target,
            None if shares and not options.weights else _weight_sets(target, options),
            options.queries,
            limit=options.limit,
            candidates=options.candidates,
            recall=options.recall,
            shares=shares,
        )
    output.show([asdict(found)], [*_COLUMNS, "share_under_half"], options.format)


def tune(options: Namespace) -> None:
    """Find the smallest compression and number of candidates that reach a recall."""
    if options.evaluate:
        evaluate(Namespace(**vars(options), shares=[], queries=100, candidates=None, recall=None))
        return
    with opening.existing_database(options) as db, output.progress_bar() as progress:
        target = opening.target(db, options)
        result = cdr_pg.tune(
            target,
            _weight_sets(target, options),
            options.target,
            limit=options.limit,
            sample_rows=options.sample_rows,
            progress=progress,
        )
    if options.format == "table":
        print(result)
    else:
        rows = [{**asdict(m), "recommended": m == result.recommended} for m in result.measurements]
        output.show(rows, [*_COLUMNS, "recommended", "share_under_half"], options.format)
    if options.plot:
        result.plot(options.plot)
