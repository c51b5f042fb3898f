"""From a model's name to something that embeds text.

The name comes from the database, so another role may have chosen it. It is never imported or
evaluated: it picks a function that this process registered, or else files that are read as data.
"""

import os
import threading
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cdr_pg.errors import ConflictError, InvalidInputError
from cdr_pg.sketch import inputs

DEFAULT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"

# Texts in, and a vector for each out.
Function: TypeAlias = Callable[[list[str]], Any]

_ALLOWED = "CDR_PG_MODELS"
_LIBRARIES = ("huggingface_hub", "onnxruntime", "safetensors", "tokenizers")
# Pages and changes of weights repeat a query.
_QUERIES_KEPT = 128

_models: dict[str, "Model"] = {}
_folders: dict[str, Path] = {}
_loading = threading.Lock()


class Model:
    """Embeds texts, and checks what its functions give back."""

    def __init__(self, name: str, for_rows: Function, for_queries: Function) -> None:
        self.name = name
        self._for_rows = for_rows
        self.query = lru_cache(_QUERIES_KEPT)(lambda text: self._checked(for_queries, [text])[0])

    @cached_property
    def dims(self) -> int:
        return len(self.rows(["width"])[0])

    def rows(self, texts: Sequence[str]) -> NDArray[np.float32]:
        return self._checked(self._for_rows, list(texts))

    def _checked(self, function: Function, texts: list[str]) -> NDArray[np.float32]:
        what = f'the result of model "{self.name}"'
        vectors = inputs.as_array(function(texts), what, gaps=False)
        if vectors.dtype.kind not in "iuf" or vectors.ndim != 2 or len(vectors) != len(texts):
            raise InvalidInputError(
                f"{what} must be a vector of numbers for each of {len(texts)} texts,"
                f" but has the shape {vectors.shape} and the type {vectors.dtype}"
            )
        with np.errstate(over="ignore"):
            vectors = vectors.astype(np.float32)
        inputs.check_finite(vectors, what)
        return vectors


def register_model(
    name: str, model: Function | str | os.PathLike[str], *, for_queries: Function | None = None
) -> None:
    """Say what stands for a field's `model` in this process: a function, or a model's folder.

    A function takes a list of texts, and returns a vector for each. `for_queries` is a second one,
    for a model that embeds queries differently.
    """
    if callable(model):
        _models[name] = Model(name, model, for_queries or model)
    elif isinstance(model, str | os.PathLike) and for_queries is None:
        _folders[name] = Path(model).expanduser().absolute()
        _models.pop(name, None)
    else:
        raise InvalidInputError(
            "a model is a function or a folder, and only a function takes `for_queries`"
        )


def load(name: str) -> Model:
    """What was registered, a folder if the name is spelled as a path, or else the hub's model."""
    if name not in _models:
        with _loading:
            if name not in _models:
                _models[name] = _read(name)
    return _models[name]


def _read(name: str) -> Model:
    patterns = os.environ.get(_ALLOWED, "*")
    is_allowed = any(fnmatchcase(name, pattern.strip()) for pattern in patterns.split(","))
    climbs_out = patterns != "*" and ".." in Path(name).parts
    if name not in _folders and (climbs_out or not is_allowed):
        raise ConflictError(f"the model {name!r} is not among those that {_ALLOWED} allows")
    if not all(map(find_spec, _LIBRARIES)):
        raise ConflictError(
            f"the model {name!r} needs `pip install 'cdr-pg[embed]'`,"
            " or a function in its place: see cdr_pg.register_model"
        )
    from cdr_pg.embedding import files, sentences

    folder = _folders.get(name) or files.find(name)
    try:
        model = sentences.SentenceModel(name, folder)
    except Exception as error:  # the libraries that read the files have no common base
        raise InvalidInputError(f"the model {name!r} cannot be used: {error}") from error
    return Model(name, model.embed_rows, model.embed_queries)
