"""Spelling SQL in ASCII, which every database encoding and every client can hold.

The comments in `sql/` use Greek letters and mathematical signs. A LATIN1 database refuses a whole
statement for one such character, even in a comment.
"""

import re
import unicodedata

# No spelling may hold a quote, a backslash, $ or %, since it may land inside a string.
_SIGNS = {
    "−": "-",
    "–": "-",
    "—": "-",
    "·": "*",
    "×": "x",
    "±": "+/-",
    "≤": "<=",
    "≥": ">=",
    "≠": "<>",
    "≈": "~",
    "→": "->",
    "‖": "||",
    "²": "^2",
    "³": "^3",
    "⁴": "^4",
    "√": "sqrt ",
    "Σ": "sum",
    "…": "...",
}


def in_ascii(text: str) -> str:
    return re.sub(r"[^\x00-\x7f]", lambda match: _spelled(match[0]), text)


def _spelled(character: str) -> str:
    """A sign's usual stand-in, a letter's name (alpha), or else the full Unicode name."""
    name = unicodedata.name(character, "?").lower()
    return _SIGNS.get(character, name.rpartition(" letter ")[2])
