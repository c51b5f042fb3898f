"""Patterns that find a word whatever its accents and case.

PostgreSQL's `lower` knows only ASCII under the C locale, and `unaccent` is an extension. So the
pattern itself lists every way to write each letter.
"""

import re
import unicodedata
from collections import defaultdict
from functools import cache

_ACCENTS = r"[\u0300-\u036f]*"
_BETWEEN = "[[:space:][:punct:]]+"
# Letters that Unicode does not take apart, as people type them on a keyboard that lacks them.
_PLAIN = str.maketrans(
    {"æ": "ae", "œ": "oe", "þ": "th", "ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "ı": "i"}
    | {"’": "'"}
)
# The alphabets that have case or accents, and the quotation marks, all come before this point.
_LAST_LETTER = 0x2020


def folded(text: str) -> str:
    bare = re.sub(_ACCENTS, "", unicodedata.normalize("NFD", text.casefold()))
    return unicodedata.normalize("NFC", bare).translate(_PLAIN)


@cache
def _spellings() -> dict[str, str]:
    """For a plain letter or pair, the escapes of all the characters that fold to it."""
    found: dict[str, str] = defaultdict(str)
    for code in range(1, _LAST_LETTER):
        found[folded(chr(code))] += rf"\u{code:04x}"
    return dict(found)


def _written(plain: str) -> str:
    whole = f"[{_spellings()[plain]}]" if plain in _spellings() else re.escape(plain)
    if len(plain) == 1:
        return whole + _ACCENTS
    return f"(?:{whole}|{''.join(map(_written, plain))})"


def pattern(word: str) -> str:
    """A regular expression for PostgreSQL's `~`."""
    letters = re.findall("ss|ae|oe|th|.", folded(word))
    # The word as it was typed serves a database whose encoding is not Unicode's.
    return f"(?:{''.join(map(_written, letters))}|{re.escape(word)})"


def ever_looser(words: list[str]) -> list[list[str]]:
    """Sets of patterns: for the words and nothing else, for whole words, and for their starts."""
    patterns = [pattern(word) for word in words]
    return [
        [rf"^\s*{_BETWEEN.join(patterns)}\s*$"],
        [f"(?:^|{_BETWEEN}){each}(?:$|{_BETWEEN})" for each in patterns],
        [f"(?:^|{_BETWEEN}){each}" for each in patterns],
    ]
