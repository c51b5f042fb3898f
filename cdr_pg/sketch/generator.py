"""Generator version 1: from a seed to a matrix's entries and permutation.

This is a stored format (docs/formats.md), mirrored by sql/matrices/generator.sql. Its
output must never change; a new rule gets a new version.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

VERSION = 1

_DIGEST_BYTES = 32
_CODES_OF_BYTE = ((np.arange(256)[:, None] >> np.array([0, 2, 4, 6])) & 3).astype(np.uint8)


def stream(label: str, seed: int, length: int) -> NDArray[np.uint8]:
    """The first `length` bytes of SHA-256 in counter mode."""
    prefix = f"cdr_pg/{VERSION}/{label}".encode() + seed.to_bytes(8, "big")
    data = bytearray()
    for counter in range(-(-length // _DIGEST_BYTES)):
        data += hashlib.sha256(prefix + counter.to_bytes(8, "big")).digest()
    return np.frombuffer(data, np.uint8, length)


def codes(seed: int, rows: int, dims: int) -> NDArray[np.uint8]:
    """The exponents c of the entries i**c, by row of a block and position."""
    count = rows * dims
    packed = stream("entries", seed, -(-count // 4))
    # Looking up four codes as one 32-bit word is several times quicker than as a row of four.
    words = _CODES_OF_BYTE.view(np.uint32).ravel()[packed]
    return np.asarray(words.view(np.uint8)[:count].reshape(rows, dims))


def permutation(seed: int, field_sizes: Sequence[int]) -> NDArray[np.intp]:
    """The coordinate at each position, shuffled within each field."""
    keys = stream("permutation", seed, 8 * sum(field_sizes)).view(">u8")
    field = np.repeat(np.arange(len(field_sizes)), field_sizes)
    return np.lexsort((keys, field))
