"""`cdr-pg demo`: one query on patches of two photographs, under different weights."""

import tempfile
import time
from argparse import Namespace
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdr_pg.cli import output
from cdr_pg.errors import Error
from cdr_pg.store.database import Database, connect

_NAME = "cdr_demo_patches"
_SIDE = 16
_SHAPE = (3, _SIDE, _SIDE)
_FIELDS = dict.fromkeys(["red", "green", "blue"], _SIDE * _SIDE)
_SEARCH = f"SELECT id, distance FROM cdr.search('{_NAME}', 'embedding', $1::real[], $2::real[])"
_SCAN = f"""\
SELECT id, cdr.distance(embedding_re, embedding_im, p) AS estimate
FROM {_NAME}, cdr.probe('{_NAME}', $1::real[], $2::real[]) AS p
ORDER BY estimate LIMIT 10"""
_EXACT = f"""\
SELECT id FROM {_NAME}
ORDER BY embedding * $2::real[]::vector <-> $1::real[]::vector * $2::real[]::vector LIMIT 10"""


def _patches(top: int = 0, left: int = 0) -> NDArray[np.float32]:
    """The patches of both photographs at every fourth pixel, from (top, left) on."""
    from sklearn.datasets import load_sample_images

    photos = np.array(load_sample_images().images, np.float32)
    windows = np.lib.stride_tricks.sliding_window_view(photos, (_SIDE, _SIDE), axis=(1, 2))
    return windows[:, top::4, left::4].reshape(-1, np.prod(_SHAPE))


def _weights() -> dict[str, NDArray[np.float64]]:
    centre, top, blue = np.full((3, *_SHAPE), 0.1)
    centre[:, 5:11, 5:11] = top[:, :6] = blue[2] = 1
    every = {"equal": np.ones(_SHAPE), "centre": centre, "top": top, "blue channel": blue}
    return {name: weights.ravel() for name, weights in every.items()}


def _timed(db: Database, statement: str, *params: Any) -> tuple[list[int], float]:
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        rows = db._session.rows(statement, *params)
        seconds.append(time.perf_counter() - start)
    return [int(row[0]) for row in rows], round(1000 * min(seconds), 1)


def _compare(db: Database, query: NDArray[Any]) -> dict[str, list[int]]:
    print(f"\nA scan of the sketches ($1 is the query, $2 the weights):\n\n{_SCAN}")
    print(f"\nThe index, with exact re-ranking:\n\n{_SEARCH}\n")
    rows, neighbours = [], {}
    for name, weights in _weights().items():
        params = query.tolist(), weights.tolist()
        truth, exact_time = _timed(db, _EXACT, *params)
        row: dict[str, Any] = {"weights": name, "exact scan ms": exact_time}
        for label, statement in (("sketch scan", _SCAN), ("search", _SEARCH)):
            neighbours[name], row[f"{label} ms"] = _timed(db, statement, *params)
            row[f"{label} recall"] = len(set(neighbours[name]) & set(truth)) / len(truth)
        rows.append(row)
    output.show(rows, list(rows[0]), "table")
    print("\nSearch can miss rows. Raise `candidates` to miss fewer, or pass `exact => true`.")
    return neighbours


def _draw(
    path: Path, stored: NDArray[Any], query: NDArray[Any], neighbours: dict[str, list[int]]
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    grid = figure.subplots(len(neighbours), 12, subplot_kw={"xticks": [], "yticks": []})
    for axes, (name, weights) in zip(grid, _weights().items(), strict=True):
        tiles = [weights, query / 255, *(stored[neighbours[name]] / 255)]
        for cell, tile in zip(axes, tiles, strict=True):
            cell.imshow(tile.reshape(_SHAPE).transpose(1, 2, 0))
        axes[0].set_ylabel(name)
    for cell, title in zip(grid[0], ["weights", "query", *range(1, 11)], strict=True):
        cell.set_title(str(title))
    figure.suptitle("One query, one index: the ten nearest patches under four sets of weights")
    figure.savefig(path, dpi=90)


def run(options: Namespace) -> None:
    """Search photo patches under several weights, and draw how the neighbours change."""
    if not (find_spec("sklearn") and find_spec("matplotlib")):
        raise Error("the demo needs cdr-pg's `demo` extra")
    # The query is from the pagoda's roof, and lies between the stored patches.
    stored, query = _patches(), _patches(130, 250)[0]
    with ExitStack() as stack:
        target = options.db
        if target is None:
            target = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        db = stack.enter_context(connect(target))
        patches = db.create_collection(_NAME, stored.shape[1], fields=_FIELDS)
        stack.callback(db.drop_collection, _NAME)
        print(f"Loading and indexing {len(stored):,} patches of {stored.shape[1]} values each.")
        patches.upsert(range(len(stored)), stored)
        with output.progress_bar() as progress:
            patches.create_index(progress=progress)
        neighbours = _compare(db, query)
    _draw(options.picture, stored, query, neighbours)
    print(f"\nWrote {options.picture}")
