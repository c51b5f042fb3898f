"""WordNet's glosses, their embeddings, and queries for which one of them is the answer."""

import os
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from benchmarks import sources

PARTS_OF_SPEECH = ("noun", "verb", "adj", "adv")
# Of 117,659. The others are the sentences among the queries.
GLOSSES = 117_000
RARE_IN_GLOSSES = 3
COMMON_WORDS, COMMONEST_WORDS = 200, 10
RARE, PARAPHRASE = "a rare word among common ones", "a paraphrase"
REWORDED, SENTENCE = "a paraphrase that shares no word", "a sentence"
HOW_QUERIES_ARE_MADE = (
    f"A rare word is one of a gloss that at most {RARE_IN_GLOSSES} glosses have, and it comes with"
    f" three of the {COMMON_WORDS} commonest words, drawn at random. A paraphrase is the first noun"
    " that a gloss defines. A sentence is a gloss that is not stored. Common words are three of"
    f" those {COMMON_WORDS}, and the commonest are three of the first {COMMONEST_WORDS}."
)


@dataclass(frozen=True)
class Glosses:
    """`terms` has the first noun that each gloss defines, or '' for another part of speech."""

    texts: list[str]
    terms: list[str]
    embeddings: NDArray[np.float32]


@dataclass(frozen=True)
class Query:
    """`answer` is the gloss that the query was made from, if that is stored."""

    text: str
    embedding: NDArray[np.float32]
    answer: int | None


def _entries() -> list[tuple[str, str]]:
    entries = []
    for part in PARTS_OF_SPEECH:
        for line in (sources.WORDNET / f"data.{part}").read_text().splitlines():
            if not line.startswith(" "):
                head, _, gloss = line.partition(" | ")
                term = head.split()[4].replace("_", " ")
                entries.append((gloss.strip(), term if part == "noun" else ""))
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


def _words(text: str) -> list[str]:
    return sorted(set(re.findall("[a-z]+", text.lower())))


def queries(data: Glosses, count: int) -> dict[str, list[Query]]:
    rng, words = np.random.default_rng(0), [_words(text) for text in data.texts]
    glosses_with = Counter(word for own in words for word in own)
    common = [word for word, _ in glosses_with.most_common(COMMON_WORDS)]
    rare = [[word for word in own if glosses_with[word] <= RARE_IN_GLOSSES] for own in words]

    def some(among: list[str], size: int) -> str:
        return " ".join(rng.choice(among, size, replace=False))

    with_rare = [row for row, own in enumerate(rare) if own][:count]
    nouns = [row for row, term in enumerate(data.terms) if term]
    reworded = [row for row in nouns if not {*_words(data.terms[row])} & {*words[row]}]
    workloads: dict[str, list[tuple[str, int | None]]] = {
        RARE: [(f"{some(rare[row], 1)} {some(common, 3)}", row) for row in with_rare],
        PARAPHRASE: [(data.terms[row], row) for row in nouns[:count]],
        REWORDED: [(data.terms[row], row) for row in reworded[:count]],
        SENTENCE: [(gloss.partition(";")[0], None) for gloss, _ in _entries()[-count:]],
        "common words": [(some(common, 3), None) for _ in range(count)],
        "the commonest words": [(some(common[:COMMONEST_WORDS], 3), None) for _ in range(count)],
    }
    return {
        name: [
            Query(text, embedding, answer)
            for (text, answer), embedding in zip(
                made, sources.embed_by_transformer([text for text, _ in made]), strict=True
            )
        ]
        for name, made in workloads.items()
    }
