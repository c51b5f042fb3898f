"""Real data from Debian packages: dataset-fashion-mnist, wordnet-base and dict-foldoc."""

import gzip
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

FASHION = Path("/usr/share/datasets/fashion-mnist")
WORDNET = Path("/usr/share/wordnet")
FOLDOC = Path("/usr/share/dictd/foldoc.dict.dz")


@dataclass(frozen=True)
class Dataset:
    name: str
    rows: Any
    queries: NDArray[np.float32]
    fields: dict[str, int] | None = None
    compression: float = 4

    @property
    def dims(self) -> int:
        return int(self.rows.shape[1])

    @property
    def sparse(self) -> bool:
        return hasattr(self.rows, "tocsr")


def _require(path: Path, package: str) -> Path:
    if not path.exists():
        raise SystemExit(f"{path} is missing: apt-get install {package}")
    return path


def fashion_images(part: str) -> NDArray[np.uint8]:
    path = _require(FASHION, "dataset-fashion-mnist") / f"{part}-images-idx3-ubyte.gz"
    return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=16).reshape(-1, 784)


def fashion() -> Dataset:
    """Fashion-MNIST, by Zalando Research: 60,000 images, with the test images as queries."""
    rows, queries = (fashion_images(part).astype(np.float32) for part in ("train", "t10k"))
    return Dataset("Fashion-MNIST", rows, queries)


def text() -> Dataset:
    """Princeton WordNet's nouns: words, definition and broader term, embedded by WordLlama."""
    import wordllama

    words, glosses, parents = {}, {}, {}
    for line in (_require(WORDNET, "wordnet-base") / "data.noun").read_text().splitlines():
        if not line.startswith(" "):
            head, _, gloss = line.partition(" | ")
            key, _, _, count, *rest = head.split()
            words[key] = ", ".join(rest[: 2 * int(count, 16) : 2]).replace("_", " ")
            glosses[key] = gloss.strip()
            parents[key] = (re.findall(r" @i? (\d{8}) n", head) or [key])[0]
    keys = np.random.default_rng(0).permutation(list(words))[:61_000]
    model = wordllama.WordLlama.load(
        cache_dir=Path(wordllama.__file__).parent, disable_download=True
    )
    columns = {
        "words": [words[key] for key in keys],
        "definition": [glosses[key] for key in keys],
        "broader": [f"{words[parents[key]]}: {glosses[parents[key]]}" for key in keys],
    }
    vectors = np.hstack([model.embed(texts, norm=True) for texts in columns.values()])
    return Dataset("WordNet text", vectors[:60_000], vectors[60_000:], dict.fromkeys(columns, 256))


def sparse() -> Dataset:
    """TF-IDF vectors of the entries in FOLDOC, the Free On-line Dictionary of Computing."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    content = gzip.decompress(_require(FOLDOC, "dict-foldoc").read_bytes()).decode(errors="replace")
    entries = [e for e in re.split(r"\n\n(?=\S)", content) if 100 < len(e) < 8000]
    vectors = TfidfVectorizer(stop_words="english", dtype=np.float32).fit_transform(entries)
    vectors = vectors[np.random.default_rng(0).permutation(len(entries))]
    return Dataset("FOLDOC TF-IDF", vectors[500:], vectors[:500].toarray(), compression=32)
