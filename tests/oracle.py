"""docs/formats.md and the estimators' definitions, written naively, apart from the source."""

import hashlib

import numpy as np
from hypothesis import strategies as st

from cdr_pg import Matrix


def _stream(label, seed, length):
    prefix = b"cdr_pg/1/" + label + seed.to_bytes(8, "big")
    digests = (hashlib.sha256(prefix + n.to_bytes(8, "big")) for n in range(length // 32 + 1))
    return b"".join(digest.digest() for digest in digests)


def dense_matrix(m):
    """A, with a row for each value of a sketch."""
    dense = np.zeros((m.width, m.dims), complex)
    if m.lossless:
        for j in range(m.dims):
            dense[j // 2, j] = 1j ** (j % 2)
        return dense
    sizes = list(m.fields.values()) or [m.dims]
    entries = _stream(b"entries", m.seed, m.dims * m.rows_per_block)
    keys = _stream(b"permutation", m.seed, 8 * m.dims)
    spare, all_room = m.blocks - len(sizes), max(1, m.dims - len(sizes))
    start = room = block = 0
    for size in sizes:
        share = 1 + spare * (room + size - 1) // all_room - spare * room // all_room
        order = list(range(start, start + size))
        if m.permute:
            order.sort(key=lambda j: keys[8 * j : 8 * j + 8])
        for positions in np.array_split(np.arange(start, start + size), share):
            for row in range(m.rows_per_block):
                for position in positions:
                    n = row * m.dims + int(position)
                    entry = [1, 1j, -1, -1j][entries[n // 4] >> 2 * (n % 4) & 3]
                    dense[block * m.rows_per_block + row, order[position - start]] = entry
            block += 1
        start, room = start + size, room + size - 1
    return dense


def estimates(dense, rows_per_block, difference, weights):
    v = np.asarray(weights) ** 2
    g = dense @ difference / np.sqrt(rows_per_block)
    mean = abs(dense) @ v / abs(dense).sum(axis=1)
    uneven = np.array([(row * row) @ (v - mu) for row, mu in zip(dense, mean, strict=True)])
    real, imaginary = abs(dense.real), abs(dense.imag)
    return {
        "rho": (g * g * ((dense * dense) @ v)).sum().real,
        "rho_centered": (mean * abs(g) ** 2 + g * g * uneven).sum().real,
        "distance": np.sqrt(
            g.real**2 @ (real @ v / np.maximum(real.sum(axis=1), 1))
            + g.imag**2 @ (imaginary @ v / np.maximum(imaginary.sum(axis=1), 1))
        ),
    }


def expected(m, difference, weights):
    if m.lossless:
        exact = np.sum((difference * weights) ** 2)
        return {"rho": exact, "rho_centered": exact, "distance": np.sqrt(exact)}
    return estimates(dense_matrix(m), m.rows_per_block, difference, weights)


@st.composite
def cases(draw):
    """A matrix of any layout, two float32 vectors and weights."""
    sizes = draw(st.lists(st.integers(1, 24), min_size=1, max_size=4))
    dims = sum(sizes)
    named = len(sizes) > 1 or draw(st.booleans())
    # Names in falling order would expose any sorting of the fields.
    fields = {f"f{9 - n}": size for n, size in enumerate(sizes)} if named else None
    common = {"seed": draw(st.integers(0, 2**63 - 1)), "fields": fields, "name": "m"}
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    if draw(st.integers(0, 4)) == 4:
        matrix = Matrix(dims, compression=1, **common)
    else:
        shape = draw(st.integers(len(sizes), dims)), draw(st.integers(1, 4))
        matrix = Matrix(dims, *shape, permute=draw(st.booleans()), **common)
    x, y = np.float32(rng.normal(size=(2, dims))).astype(float)
    weights = rng.uniform(0.1, 2, dims) * (rng.random(dims) < draw(st.sampled_from([1, 0.3])))
    weights[rng.integers(dims)] = 1.5
    return matrix, x, y, weights
