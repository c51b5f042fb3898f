"""The sets that the benchmarks search. No query is a stored row."""

from dataclasses import dataclass, replace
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


def _split(name: str, vectors: NDArray[Any], rows: int, fields: dict[str, int]) -> Dataset:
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


def text(field_count: int = 4) -> Dataset:
    """60,000 WordNet nouns, each with several embedded texts."""
    fields = dict.fromkeys(sources.NOUN_FIELDS[:field_count], 256)
    vectors = sources.noun_embeddings()[:, : 256 * field_count]
    return _split("WordNet text", np.ascontiguousarray(vectors), 60_000, fields)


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
    """Columns of several kinds. `missing` marks the rows that lack a field; queries lack none."""

    kinds: dict[str, str]
    rows: dict[str, NDArray[Any]]
    missing: dict[str, NDArray[np.bool_]]
    queries: dict[str, NDArray[Any]]


def records(rows: int | None = None) -> Records:
    """60,000 flights, each given an unrelated text and image. A tenth of them lack one field."""
    rows, count = min(rows or 60_000, 60_000), sources.NOUNS
    table = sources.flight_records()[:count]
    departures = table["time_hour"].str.rstrip("Z").to_numpy("datetime64[s]")
    columns = {
        "description": ("cosine", _definitions()),
        "photo": ("l2", _thumbnails(count)),
        "miles": ("log", table["distance"].to_numpy(float)),
        "delay": ("number", table["arr_delay"].to_numpy(float)),
        "departure": ("time", departures + table["minute"].to_numpy("timedelta64[m]")),
        "carrier": ("category", table["carrier"].to_numpy(str)),
    }
    lacking = np.random.default_rng(0).integers(10 * len(columns), size=rows)
    return Records(
        {name: kind for name, (kind, _) in columns.items()},
        {name: values[:rows] for name, (_, values) in columns.items()},
        {name: lacking == number for number, name in enumerate(columns)},
        {name: values[-QUERIES:] for name, (_, values) in columns.items()},
    )
