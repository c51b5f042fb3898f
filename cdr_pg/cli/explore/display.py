"""A row's values, cut down to what the page can show."""

import json
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LONGEST_TEXT = 120
_MOST_DETAILS = 6
# A field of more values than this is drawn as a strip of colours, with at most _STRIP of them.
_MOST_NUMBERS = 3
_STRIP = 48
# The sides, in pixels, of the square vectors that are drawn as pictures.
_SIDES = range(8, 65)


def finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def text(value: Any) -> str:
    if isinstance(value, float):
        # Six digits, but no exponent for a price or a population.
        spelled = f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.6g}"
    else:
        spelled = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return spelled if len(spelled) <= _LONGEST_TEXT else spelled[: _LONGEST_TEXT - 1] + "…"


def caption(key: list[Any], columns: dict[str, Any]) -> dict[str, str]:
    """The first text in a row is its title. A JSON object counts as columns of its own."""
    entries: list[tuple[str, Any]] = []
    for name, value in columns.items():
        entries += value.items() if isinstance(value, dict) else [(name, value)]
    entries = [(name, value) for name, value in entries if value not in (None, "")]
    texts = [entry for entry in entries if isinstance(entry[1], str)]
    # jsonb keeps no order, so a key that says what it is comes first.
    texts.sort(key=lambda entry: entry[0].lower() not in ("name", "title"))
    row = "#" + ", ".join(map(text, key))
    details = [f"{text(entry[0])}: {text(entry[1])}" for entry in entries if entry not in texts[:1]]
    return {
        "title": text(texts[0][1]) if texts else row,
        "details": " · ".join([row] * bool(texts) + details[:_MOST_DETAILS]),
    }


def cell(value: Any) -> str | list[float] | None:
    """Text, None for a missing value, or a strip of numbers from -1 to 1."""
    if not isinstance(value, np.ndarray):
        return None if value is None else text(value)
    if len(value) <= _MOST_NUMBERS:
        return ", ".join(text(float(number)) for number in value)
    runs = np.array_split(np.nan_to_num(value).astype(float), min(len(value), _STRIP))
    return _to_unit(np.array([run.mean() for run in runs]))


def picture(vector: NDArray[Any]) -> list[float] | None:
    """A square number of values that are never negative is taken for a grey picture."""
    side = math.isqrt(len(vector))
    if side**2 != len(vector) or side not in _SIDES or not (vector >= 0).all():
        return None
    return _to_unit(np.nan_to_num(vector).astype(float))


def _to_unit(values: NDArray[Any]) -> list[float]:
    return [round(float(value), 2) for value in values / (np.abs(values).max() or 1)]
