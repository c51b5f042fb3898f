"""A row's values, cut down to what the page can show."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdr_pg.cli.explore import matching

EMBEDDINGS = ("l2", "cosine")

_LONGEST_TEXT = 120
_TIMESTAMP = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2})T([0-9]{2}:[0-9:.+-]+)")
_WORD = re.compile(r"(\w+)")
_EARTH_RADIUS_KM = 6371
# A field of more values than this is drawn as a strip of colours, with at most _STRIP of them.
_MOST_NUMBERS = 3
_STRIP = 48
# The sides, in pixels, of the square vectors that are drawn as pictures.
_SIDES = range(8, 65)


def finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def text(value: Any) -> str:
    """Words for any JSON value, without JSON's punctuation."""
    if isinstance(value, float):
        # Six digits, but no exponent for a price or a population.
        spelled = f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.6g}"
    elif isinstance(value, list):
        spelled = ", ".join(map(text, value))
    elif isinstance(value, dict):
        spelled = ", ".join(f"{key.replace('_', ' ')} {text(v)}" for key, v in value.items())
    else:
        spelled = "–" if value is None else as_typed(value)
    return spelled if len(spelled) <= _LONGEST_TEXT else spelled[: _LONGEST_TEXT - 1] + "…"


def as_typed(value: Any) -> str:
    """One value in full, as a person would type it into a box."""
    if isinstance(value, bool):
        return str(value).lower()
    if time := _TIMESTAMP.fullmatch(str(value)):
        return f"{time[1]} {time[2]}".removesuffix(" 00:00:00")
    return str(value)


def rounded(value: Any) -> Any:
    """A learned number is a mean, of which four digits say enough."""
    return float(f"{value:.4g}") if isinstance(value, float) and abs(value) < 1e4 else value


def cell(kind: str | None, value: Any, asked: Any) -> Any:
    """A field's value, beside the one that the query `asked` for.

    That is text, None if it is missing, a strip of numbers from -1 to 1, a place, tags, or
    words.
    """
    if value is None:
        return None
    if kind == "geo":
        away = _kilometres(value, asked) if asked is not None else 0
        return {"place": text(list(value)), "kilometres": away}
    if kind == "tags":
        shared = set(map(str, asked or []))
        return {"tags": [{"text": text(tag), "shared": str(tag) in shared} for tag in value]}
    if kind == "text":
        return {"words": _excerpt(_as_words(value), _as_words(asked or ""))}
    if kind in EMBEDDINGS and isinstance(value, str):
        return {"words": _excerpt(value, "")}
    if kind not in (None, *EMBEDDINGS):
        return text(value)
    if len(value) <= _MOST_NUMBERS:
        return text([float(number) for number in value])
    runs = np.array_split(np.nan_to_num(value).astype(float), min(len(value), _STRIP))
    return _to_unit(np.array([run.mean() for run in runs]))


def _as_words(value: Any) -> str:
    """A tsvector, and a text that was learned, are lists of lexemes."""
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _excerpt(whole: str, asked: str) -> list[tuple[str, bool]]:
    """Pieces of text from just before the first word that was asked for, and which are such."""
    wanted = set() if asked == whole else set(_WORD.findall(matching.folded(asked)))
    # Beside longer words, marking each "a" and "of" would only distract.
    wanted = {word for word in wanted if len(word) > 2 or not word.isalpha()} or wanted
    shared = (word for word in _WORD.finditer(whole) if matching.folded(word[0]) in wanted)
    first = next((word.start() for word in shared), 0) if wanted else 0
    start = whole.rfind(" ", 0, max(0, first - _LONGEST_TEXT // 4)) + 1
    pieces = _WORD.split(text("…" * bool(start) + whole[start:]))
    return [(piece, matching.folded(piece) in wanted) for piece in pieces if piece]


def _kilometres(place: Any, other: Any) -> float:
    """Along the ground, by the haversine formula."""
    (lat, lon), (other_lat, other_lon) = np.radians(np.array([place, other], float))
    across = math.cos(lat) * math.cos(other_lat) * math.sin((lon - other_lon) / 2) ** 2
    half_chord = math.sqrt(math.sin((lat - other_lat) / 2) ** 2 + across)
    return 2 * _EARTH_RADIUS_KM * math.asin(min(1, half_chord))


def picture(vector: NDArray[Any], picked: NDArray[Any]) -> list[float] | None:
    """Vectors are taken for grey pictures if the picked one is square and never negative."""
    side = math.isqrt(len(vector))
    if side**2 != len(vector) or side not in _SIDES or not (picked >= 0).all():
        return None
    return _to_unit(np.nan_to_num(vector).astype(float).clip(0))


def _to_unit(values: NDArray[Any]) -> list[float]:
    return [round(float(value), 2) for value in values / (np.abs(values).max() or 1)]
