"""Made-up texts, and BM25 written out in NumPy to test against."""

from collections import Counter

import numpy as np

from tests.spaces.homes import as_json

K1, B, SCALE = 1.2, 0.75, 0.5
VOCABULARY = np.array([f"w{rank}x" for rank in range(1, 1501)])
ZIPF = 1 / np.arange(1, len(VOCABULARY) + 1)


def make_text(rng, length):
    return " ".join(rng.choice(VOCABULARY, length, p=ZIPF / ZIPF.sum()))


def make_texts(rng, count):
    return [make_text(rng, length) for length in rng.geometric(1 / 14, count)]


class Bm25:
    """Fitted to some texts, whose words are parted by spaces."""

    def __init__(self, texts):
        self.texts = texts
        present = [text.split() for text in texts if text is not None]
        self.rows, self.mean_length = len(present), np.mean([len(words) for words in present])
        self.rows_with = Counter(word for words in present for word in set(words))

    def idf(self, word):
        n = max(self.rows_with[word], 1)
        return np.log(1 + (self.rows - n + 0.5) / (n + 0.5))

    def scores(self, query, texts=None):
        split = [(text or "").split() for text in texts or self.texts]
        damping = K1 * (1 - B + B * np.array([len(words) for words in split]) / self.mean_length)
        total = np.zeros(len(split))
        for word in set(query.split()):
            tf = np.array([words.count(word) for words in split])
            total += self.idf(word) * tf * (K1 + 1) / (tf + damping)
        return total

    def parts(self, query, texts=None):
        most = (K1 + 1) * sum(map(self.idf, set(query.split())))
        return (1 - self.scores(query, texts) / most) / SCALE**2


def search(conn, query, weights=None, options="", table="docs", name="find", function="search"):
    statement = (
        f"SELECT to_jsonb(found) FROM cdr.{function}(%s, %s, %s::jsonb, %s::jsonb"
        f"{options and ', '}{options}) AS found"
    )
    return [
        row[0] for row in conn.execute(statement, (table, name, as_json(query), as_json(weights)))
    ]
