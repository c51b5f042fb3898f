"""The commands that measure how well search does."""

import re
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

import cdr_pg
from cdr_pg.cli import filtering, logs, opening, output, spelling
from cdr_pg.errors import InvalidInputError
from cdr_pg.store.search.searchable import Searchable

# Programs read these by position, so later additions come after `tune`'s "recommended".
_COLUMNS = ["compression", "candidates", "recall", "recall_error", "milliseconds", "size"]
_LATER_COLUMNS = ["share_under_half", "milliseconds_95"]


def _random_weights(target: Searchable) -> list[Any] | None:
    if not (target.fields or target.dims):
        return None
    output.note("No --weights given: using random ones from 0.1 to 1.2.")
    drawn = np.random.default_rng(0).uniform(0.1, 1.2, (20, len(target.fields) or target.dims or 0))
    return [dict(zip(target.fields, row, strict=True)) if target.fields else row for row in drawn]


def evaluate(options: Namespace) -> None:
    """Measure the recall of search as it is set up now, against exact answers."""
    with opening.existing_database(options) as db:
        target = opening.target(db, options)
        sets: dict[str, Any] = {
            what: [spelling.weights(target, [text], what) for text in getattr(options, what)]
            for what in ("weights", "shares")
        }
        queries: Any = options.queries
        if re.fullmatch(r"-?\d+", queries):
            queries = int(queries)
            if not any(sets.values()):
                sets["weights"] = _random_weights(target)
        else:
            queries, own = logs.searches(target, Path(queries))
            if own and any(sets.values()):
                raise InvalidInputError("the file has weights; leave out --weights and --shares")
            sets |= own
        where, where_args = filtering.where(target, options.filter)
        found = cdr_pg.evaluate(
            target,
            sets["weights"] or None,
            queries,
            limit=options.limit,
            candidates=options.candidates,
            recall=options.recall,
            shares=sets["shares"] or None,
            where=where,
            where_args=where_args,
            metric=options.metric,
        )
    output.show([asdict(found)], [*_COLUMNS, *_LATER_COLUMNS], options.format)


def fit_weights(options: Namespace) -> None:
    """Find the weights that best explain a log of searches and the rows that were chosen."""
    with opening.existing_database(options) as db, output.progress_bar() as progress:
        target = opening.target(db, options)
        fit = target.fit_weights(logs.choices(target, options.log), progress=progress)
    if options.format == "table":
        print(*map(output.for_people, str(fit).splitlines()), sep="\n")
    else:
        output.show([asdict(fit)], list(asdict(fit)), options.format)


def tune(options: Namespace) -> None:
    """Find the smallest compression and number of candidates that reach a recall."""
    if options.evaluate:
        if options.plot:
            output.note("--plot does not apply to --evaluate, which measures one point.")
        unset = dict.fromkeys(["candidates", "recall", "metric"])
        evaluate(Namespace(**vars(options), **unset, shares=[], filter=[], queries="100"))
        return
    with opening.existing_database(options) as db, output.progress_bar() as progress:
        target = opening.target(db, options)
        result = cdr_pg.tune(
            target,
            [spelling.weights(target, [text], "weights") for text in options.weights]
            or _random_weights(target),
            options.target,
            limit=options.limit,
            sample_rows=options.sample_rows,
            progress=progress,
        )
    if options.format == "table":
        print(result)
    else:
        rows = [{**asdict(m), "recommended": m == result.recommended} for m in result.measurements]
        output.show(rows, [*_COLUMNS, "recommended", *_LATER_COLUMNS], options.format)
    if options.plot:
        result.plot(options.plot)
