"""The sets that the benchmarks search. No query is a stored row."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks import sources
from benchmarks.sources import FASHION, fashion_images

__all__ = ["FASHION", "fashion_images"]

QUERIES = 1000
# A narrower set takes the first few.
FLIGHT_COLUMNS = [
    *("distance", "dep_delay", "sched_dep_time", "temp", "day", "arr_delay", "month", "air_time"),
    *("wind_speed", "humid", "lat", "wind_dir", "flight", "sched_arr_time", "visib", "alt"),
]
COPIES_IN_A_FAMILY = 12
# Each image of the large set is stored once for each of these shifts, in pixels.
SHIFTS = [(0, 0), *((x, y) for x in (-1, 0, 1) for y in (-1, 0, 1) if x or y), (0, 2)]


@dataclass(frozen=True)
class Dataset:
    name: str
    rows: NDArray[Any]
    queries: NDArray[np.float32]
    fields: dict[str, int] | None = None

    @property
    def dims(self) -> int:
        return int(self.rows.shape[1])

    @property
    def field_sizes(self) -> list[int]:
        return list((self.fields or {}).values())

    def head(self, rows: int | None) -> "Dataset":
        return replace(self, rows=self.rows[:rows])


def _split(name: str, vectors: NDArray[Any], rows: int, fields: dict[str, int] | None) -> Dataset:
    vectors = vectors.astype(np.float32, copy=False)
    return Dataset(name, vectors[:rows], vectors[-QUERIES:], fields)


def _unit_spread(values: Any) -> NDArray[np.float32]:
    """Centred, and scaled so that the root mean square distance between two rows is 1."""
    values = np.asarray(values, np.float64).reshape(len(values), -1)
    return np.float32((values - values.mean(axis=0)) / np.sqrt(2 * values.var(axis=0).sum()))


def _thumbnails(count: int) -> NDArray[np.float32]:
    """Fashion-MNIST at 14 × 14 pixels."""
    images = np.vstack([fashion_images("train"), fashion_images("t10k")])[:count]
    return images.reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4), dtype=np.float32).reshape(count, -1)


def _definitions() -> NDArray[np.float32]:
    return sources.noun_embeddings()[:, 256:512]


def fashion() -> Dataset:
    """60,000 images of 784 pixels, with the test images as queries."""
    rows, queries = (fashion_images(part).astype(np.float32) for part in ("train", "t10k"))
    return Dataset("Fashion-MNIST", rows, queries)


def shifted_fashion() -> Dataset:
    """Ten times the rows. They stay as bytes, to spare memory."""
    images = fashion_images("train").reshape(-1, 28, 28)
    rows = np.vstack([np.roll(images, shift, axis=(1, 2)) for shift in SHIFTS]).reshape(-1, 784)
    return Dataset("Shifted Fashion-MNIST", rows, fashion_images("t10k").astype(np.float32))


def text(field_count: int = 4, rows: int = 30_000) -> Dataset:
    """WordNet nouns, each with several texts embedded by WordLlama."""
    fields = dict.fromkeys(sources.NOUN_FIELDS[:field_count], 256)
    vectors = sources.noun_embeddings()[:, : 256 * field_count]
    return _split("WordLlama text", np.ascontiguousarray(vectors), rows, fields)


def minilm() -> Dataset:
    """The same texts, embedded by a transformer."""
    fields = dict.fromkeys(sources.NOUN_FIELDS, sources.TRANSFORMER_DIMS)
    return _split("MiniLM text", sources.noun_sentence_embeddings(), 40_000, fields)


def chunks() -> Dataset:
    """Documents cut into overlapping chunks, which form tight clusters."""
    return _split("Chunked text", sources.chunk_embeddings(20_000, QUERIES), 20_000, None)


def wide() -> Dataset:
    """Three unrelated fields, each of which is a whole row of `minilm`. Queries use other nouns."""
    rng, vectors = np.random.default_rng(0), sources.noun_sentence_embeddings()
    fields = dict.fromkeys(["first", "second", "third"], vectors.shape[1])
    rows, queries = (
        np.hstack([nouns[rng.choice(len(nouns), count, replace=False)] for _ in fields]) / 2
        for nouns, count in ((vectors[:-QUERIES], 15_000), (vectors[-QUERIES:], QUERIES))
    )
    return Dataset("Three wide fields", rows, queries, fields)


def off_centre() -> Dataset:
    """Embedded definitions, moved far from the origin, with three huge coordinates."""
    rng, dims = np.random.default_rng(0), sources.TRANSFORMER_DIMS
    vectors = sources.noun_sentence_embeddings()[:, dims : 2 * dims]
    spread, huge = vectors.std(axis=0).mean(), rng.choice(dims, 3, replace=False)
    vectors = vectors + rng.normal(0, 5 * spread, dims)
    vectors[:, huge] = 10 * vectors[:, huge] + 100 * spread
    return _split("Off-centre embeddings", vectors, 15_000, None)


def patches() -> Dataset:
    """Strongly clustered data. The queries lie between the stored patches."""
    rng = np.random.default_rng(0)
    queries = rng.choice(sources.photo_patches(2), QUERIES, replace=False)
    fields = dict.fromkeys(["red", "green", "blue"], sources.PATCH_SIDE**2)
    return Dataset("Photo patches", rng.permutation(sources.photo_patches(0)), queries, fields)


def unrelated() -> Dataset:
    """Four fields that say nothing about each other, each with the same spread."""
    rng, count = np.random.default_rng(0), sources.NOUNS
    airports = sources.flight_records()[["lat", "lon"]].to_numpy()[:count]
    parts = {
        "text": _unit_spread(_definitions()),
        "image": _unit_spread(_thumbnails(count)),
        "place": _unit_spread(airports + rng.normal(0, 0.3, (count, 2))),
        "price": _unit_spread(rng.lognormal(0, 0.5, count)),
    }
    fields = {name: values.shape[1] for name, values in parts.items()}
    return _split("Unrelated fields", np.hstack(list(parts.values())), 20_000, fields)


def duplicates() -> Dataset:
    """18,000 texts. A fifth are placeholders, and two fifths come in families of near-copies.

    The texts share a topic. Otherwise the zero vector would be the answer to nearly every query.
    """
    rng, vectors = np.random.default_rng(0), sources.noun_embeddings()
    fields = dict.fromkeys(sources.NOUN_FIELDS, 256)
    topic, unknown = np.tile(
        sources.embed(["animal or plant: genus, species", "unknown"]), len(fields)
    )
    chosen = vectors[np.sort(np.argsort(vectors @ topic)[-(7800 + QUERIES) :])]
    singles, originals, queries = np.split(chosen, [7200, 7800])
    copies = np.repeat(originals, COPIES_IN_A_FAMILY, axis=0)
    copies += rng.normal(0, 0.005, copies.shape).astype(np.float32)
    placeholders = np.repeat([unknown, np.zeros_like(unknown)], 1800, axis=0)
    rows = rng.permutation(np.vstack([singles, copies, placeholders]))
    return Dataset("Text with duplicates", rows, queries, fields)


def flights(rows: int = 50_000, columns: int = 5) -> Dataset:
    """A real table of a few numbers. Each is standardised, and is a field of its own."""
    names = FLIGHT_COLUMNS[:columns]
    values = sources.flight_records()[names].to_numpy(float)
    standardised = (values - values.mean(axis=0)) / values.std(axis=0)
    return _split("Flights", standardised, rows, dict.fromkeys(names, 1))


@dataclass(frozen=True)
class Records:
    """Columns of several kinds. `missing` marks the rows that lack a field; queries lack none.

    A place is a latitude and a longitude, and a set of tags is a row of booleans.
    """

    kinds: dict[str, str]
    rows: dict[str, NDArray[Any]]
    queries: dict[str, NDArray[Any]]
    missing: dict[str, NDArray[np.bool_]]
    caps: dict[str, float] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.rows.values())))


def _records(columns: dict[str, tuple[str, NDArray[Any]]], rows: int) -> Records:
    return Records(
        {name: kind for name, (kind, _) in columns.items()},
        {name: values[:rows] for name, (_, values) in columns.items()},
        {name: values[-QUERIES:] for name, (_, values) in columns.items()},
        {name: np.zeros(rows, bool) for name in columns},
    )


def _departures(table: Any) -> NDArray[np.datetime64]:
    hours = table["time_hour"].str.rstrip("Z").to_numpy("datetime64[s]")
    return hours + table["minute"].to_numpy("timedelta64[m]")


def trips(rows: int) -> Records:
    """Flights, each given an unrelated text and image. A tenth of them lack one field."""
    table = sources.flight_records()[: sources.NOUNS]
    columns = {
        "description": ("cosine", _definitions()),
        "photo": ("l2", _thumbnails(len(table))),
        "miles": ("log", table["distance"].to_numpy(float)),
        "delay": ("number", table["arr_delay"].to_numpy(float)),
        "departure": ("time", _departures(table)),
        "carrier": ("category", table["carrier"].to_numpy(str)),
    }
    lacking = np.random.default_rng(0).integers(10 * len(columns), size=rows)
    missing = {name: lacking == number for number, name in enumerate(columns)}
    return replace(_records(columns, rows), missing=missing)


def tagged_trips(rows: int) -> Records:
    """Flights with a text, a place near the destination, tags, a count, and a capped time."""
    import pandas as pd

    table = sources.flight_records()[: sources.NOUNS]
    scatter = np.random.default_rng(0).normal(0, 0.3, (len(table), 2))
    notable = [table["arr_delay"] > 15, table["precip"] > 0, table["wind_speed"] > 15]
    labels = pd.get_dummies(table[["carrier", "origin"]])
    columns = {
        "description": ("cosine", _definitions()),
        "place": ("geo", table[["lat", "lon"]].to_numpy() + scatter),
        "labels": ("tags", np.column_stack([labels, *notable, table["hour"] >= 18])),
        "outings": ("count", table.groupby("tailnum").cumcount().to_numpy(float)),
        "miles": ("log", table["distance"].to_numpy(float)),
        "departure": ("time", _departures(table)),
    }
    return replace(_records(columns, rows), caps={"departure": 30})


def feed(rows: int) -> Records:
    """Posts in time order over a year, at a price that drifts. Each query is of the last moment."""
    rng, texts = np.random.default_rng(0), _definitions()
    age = np.minimum(np.arange(len(texts)) / rows, 1)
    seconds = (365 * 86_400 * age).astype("timedelta64[s]")
    columns = {
        "body": ("cosine", texts),
        "posted": ("time", np.datetime64("2013-01-01", "s") + seconds),
        "price": ("number", rng.normal(100 + 100 * age, 10)),
    }
    return _records(columns, rows)
