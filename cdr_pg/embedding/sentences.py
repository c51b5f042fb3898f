"""A model in the layout of sentence-transformers: prefix, tokens, network, pooling."""

import json
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tokenizers import Tokenizer

from cdr_pg.embedding import networks

# From one text's token vectors to its own.
_POOLINGS: dict[str, Callable[[NDArray[Any]], NDArray[Any]]] = {
    "cls": lambda tokens: tokens[0],
    "max": lambda tokens: tokens.max(axis=0),
    "mean": lambda tokens: tokens.mean(axis=0),
    "mean_sqrt_len_tokens": lambda tokens: tokens.sum(axis=0) / np.sqrt(len(tokens)),
    "lasttoken": lambda tokens: tokens[-1],
}
_OLDER_NAMES = {"cls_token": "cls", "max_tokens": "max", "mean_tokens": "mean"}
# For queries and rows. These families state their prefixes only in their model cards.
_PREFIXES = {
    r"(multilingual-)?e5-(small|base|large)(-v2)?": ("query: ", "passage: "),
    r"bge-(small|base|large)-en(-v1\.5)?": (
        "Represent this sentence for searching relevant passages: ",
        "",
    ),
    r"nomic-embed-text-v1(\.5)?": ("search_query: ", "search_document: "),
}
# A batch this small stays in the processor's cache.
_TOKENS_IN_A_BATCH = 512
# Far more than a token ever covers. The rest of a huge text is not worth splitting.
_CHARACTERS_FOR_A_TOKEN = 100


class SentenceModel:
    def __init__(self, name: str, folder: Path) -> None:
        for needed in ("config.json", "tokenizer.json"):
            if not (folder / needed).is_file():
                raise ValueError(f"{folder} has no {needed}")
        config = _settings(folder / "config.json")
        own = _settings(folder / "sentence_bert_config.json")
        self._poolings, self._normalises = _after_the_network(name, folder)
        self._query_prefix, self._row_prefix = _prefixes(name, folder)
        self._lowers = bool(own.get("do_lower_case"))
        self._most_tokens: int = own.get("max_seq_length") or min(
            _settings(folder / "tokenizer_config.json").get("model_max_length", 512),
            config.get("max_position_embeddings", 512),
        )
        self._tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
        self._tokenizer.no_padding()
        self._tokenizer.enable_truncation(self._most_tokens)
        self._network = networks.read(folder, config)

    def embed_rows(self, texts: list[str]) -> NDArray[Any]:
        return self._embed([self._row_prefix + text for text in texts])

    def embed_queries(self, texts: list[str]) -> NDArray[Any]:
        return self._embed([self._query_prefix + text for text in texts])

    def _embed(self, texts: list[str]) -> NDArray[Any]:
        texts = [text.strip()[: self._most_tokens * _CHARACTERS_FOR_A_TOKEN] for text in texts]
        encodings = self._tokenizer.encode_batch([t.lower() if self._lowers else t for t in texts])
        lengths = np.array([len(encoding) for encoding in encodings])
        pooled = {}
        for batch in _batches(lengths):
            mask = np.arange(lengths[batch].max()) < lengths[batch, None]
            ids = np.zeros(mask.shape, np.int64)
            ids[mask] = [id for place in batch for id in encodings[place].ids]
            for place, tokens in zip(batch, self._network(ids, mask), strict=True):
                pooled[place] = np.concatenate(
                    [pool(tokens[: lengths[place]]) for pool in self._poolings]
                )
        vectors = np.array([pooled[place] for place in range(len(texts))])
        if self._normalises:
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12)
        return vectors


def _batches(lengths: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """The places of texts of about one length, which need little padding."""
    left = np.argsort(-lengths)
    while len(left):
        batch, left = np.split(left, [max(1, _TOKENS_IN_A_BATCH // lengths[left[0]])])
        yield batch


def _settings(path: Path) -> Any:
    return json.loads(path.read_bytes()) if path.is_file() else {}


def _after_the_network(name: str, folder: Path) -> tuple[list[Callable[..., Any]], bool]:
    """The poolings, whose results stand side by side, and whether the whole is normalised."""
    steps = [module["type"].rpartition(".")[2] for module in _settings(folder / "modules.json")]
    if not steps:
        warnings.warn(
            f"the model {name!r} does not state its pooling, so the mean is taken", stacklevel=2
        )
        return [_POOLINGS["mean"]], False
    if steps not in (["Transformer", "Pooling"], ["Transformer", "Pooling", "Normalize"]):
        raise networks.unsupported(f"the steps {', '.join(steps)}")
    pooling = _settings(folder / "1_Pooling/config.json")
    modes = pooling.get("pooling_mode") or [
        _OLDER_NAMES.get(mode := key.removeprefix("pooling_mode_"), mode)
        for key, is_on in pooling.items()
        if key.startswith("pooling_mode_") and is_on
    ]
    modes = [modes] if isinstance(modes, str) else modes
    if not modes or set(modes) - _POOLINGS.keys() or pooling.get("include_prompt") is False:
        raise networks.unsupported(f"the pooling {pooling}")
    if "pooling_mode" not in pooling:
        modes.sort(key=list(_POOLINGS).index)
    return [_POOLINGS[mode] for mode in modes], "Normalize" in steps


def _prefixes(name: str, folder: Path) -> tuple[str, str]:
    settings = _settings(folder / "config_sentence_transformers.json")
    prompts = {use: text for use, text in (settings.get("prompts") or {}).items() if text}
    default = prompts.get(settings.get("default_prompt_name"), "")
    for_rows = [prompts[use] for use in ("document", "passage", "corpus") if use in prompts]
    if default or for_rows or "query" in prompts:
        return prompts.get("query", default), [*for_rows, default][0]
    for family, prefixes in _PREFIXES.items():
        if any(re.fullmatch(family, n) for n in (Path(name).name.partition("@")[0], folder.name)):
            return prefixes
    return "", ""
