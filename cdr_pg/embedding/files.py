"""Finding a model's files. Only settings and weights are fetched: never code, and no pickle."""

import re
from contextlib import suppress
from pathlib import Path

from huggingface_hub import snapshot_download

from cdr_pg.errors import NotFoundError

ONNX = ("onnx/model.onnx", "model.onnx")
SAFETENSORS = "model.safetensors"
# Every model of sentence-transformers has the first five.
_SETTINGS = (
    *("config.json", "tokenizer.json", "modules.json", "sentence_bert_config.json"),
    *("1_Pooling/config.json", "tokenizer_config.json", "config_sentence_transformers.json"),
)
# A path that starts with two slashes can name another machine.
_FOLDER = re.compile(r"(\.{0,2}|~|[A-Za-z]:)[/\\](?![/\\]).*")
_ON_THE_HUB = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@(\w[\w.-]*))?", re.ASCII)


def find(name: str) -> Path:
    """The spelling alone tells a folder from the hub, so that no folder can pose as a hub model."""
    if _FOLDER.fullmatch(name):
        return Path(name).expanduser()
    ways_out = (
        "a model is owner/name on the hub, a folder that starts with / or ./,"
        " or a name given to cdr_pg.register_model"
    )
    if not (match := _ON_THE_HUB.fullmatch(name)):
        raise NotFoundError(f"there is no model {name!r}; {ways_out}")
    try:
        return _from_the_hub(match[1], match[2])
    except Exception as error:  # the hub's client passes on those of its HTTP library
        reason = str(error).strip().partition("\n")[0]
        raise NotFoundError(
            f"the model {name!r} could not be fetched ({reason}); {ways_out}"
        ) from error


def onnx_file(folder: Path) -> Path | None:
    return next((folder / name for name in ONNX if (folder / name).is_file()), None)


def _from_the_hub(repository: str, revision: str | None) -> Path:
    def fetch(*names: str, cached: bool = False) -> Path:
        return Path(
            snapshot_download(
                repository, revision=revision, allow_patterns=list(names), local_files_only=cached
            )
        )

    # A copy that is whole stays in use: queries must meet the model that embedded the rows.
    with suppress(OSError):
        folder = fetch(*_SETTINGS, cached=True)
        has_weights = onnx_file(folder) or (folder / SAFETENSORS).is_file()
        if has_weights and all((folder / name).is_file() for name in _SETTINGS[:5]):
            return folder
    # A large graph keeps its weights in a second file, which is fetched first.
    fetch(*_SETTINGS, *(f"{name}[._]data" for name in ONNX))
    folder = fetch(*ONNX)
    return folder if onnx_file(folder) else fetch(SAFETENSORS)
