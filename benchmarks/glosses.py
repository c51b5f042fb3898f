"""WordNet's glosses, their embeddings, and queries for which one of them is the answer."""

import os
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from benchmarks import sources

PARTS_OF_SPEECH = ("noun", "verb", "adj", "adv")
GLOSSES = 117_659


@dataclass(frozen=True)
class Glosses:
    """`terms` are the words that each gloss defines."""

    texts: list[str]
    terms: list[str]
    embeddings: NDArray[np.float32]


def _entries() -> list[tuple[str, str]]:
    entries = []
    for part in PARTS_OF_SPEECH:
        for line in (sources.WORDNET / f"data.{part}").read_text().splitlines():
            if not line.startswith(" "):
                head, _, gloss = line.partition(" | ")
                _, _, _, count, *rest = head.split()
                terms = ", ".join(rest[: 2 * int(count, 16) : 2]).replace("_", " ")
                entries.append((gloss.strip(), re.sub(r"\(\w+\)", "", terms)))
    return [entries[number] for number in np.random.default_rng(0).permutation(len(entries))]


def load(rows: int) -> Glosses:
    """In a shuffled order. The embeddings are kept in the cache."""
    texts, terms = map(list, zip(*_entries()[:rows], strict=True))
    path = sources.CACHE / f"glosses-{len(texts)}.npy"
    if not path.exists():
        sources.CACHE.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}.npy")
        np.save(unfinished, sources.embed_by_transformer(texts))
        unfinished.replace(path)
    return Glosses(texts, terms, np.load(path))
