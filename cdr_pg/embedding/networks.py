"""From token ids to a vector for each token: by ONNX Runtime, or else from the bare weights."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from safetensors.numpy import load_file

from cdr_pg.embedding import files

Array: TypeAlias = NDArray[Any]
# It takes a row of ids for each text, and a mask that is false on the padding.
Network: TypeAlias = Callable[[Array, Array], Array]

# Each architecture's names for the query, the key, the value, the output and its norm.
_ATTENTION = {
    "bert": ("self.query", "self.key", "self.value", "output.dense", "output.LayerNorm"),
    "mpnet": ("attn.q", "attn.k", "attn.v", "attn.o", "LayerNorm"),
}


def read(folder: Path, config: dict[str, Any]) -> Network:
    if path := files.onnx_file(folder):
        return _onnx(path)
    if not (folder / files.SAFETENSORS).is_file():
        raise ValueError(f"{folder} has neither {files.ONNX[0]} nor {files.SAFETENSORS}")
    form = [config.get("model_type"), config.get("hidden_act")]
    form.append(config.get("position_embedding_type", "absolute"))
    if form[0] not in _ATTENTION or form[1:] != ["gelu", "absolute"]:
        raise unsupported(f"a {form[0]} network with no {files.ONNX[0]}")
    return _Encoder(config, load_file(folder / files.SAFETENSORS))


def unsupported(what: str) -> ValueError:
    return ValueError(f"cdr_pg does not run {what}; give a function to cdr_pg.register_model")


def _onnx(path: Path) -> Network:
    import onnxruntime

    session = onnxruntime.InferenceSession(str(path), providers=["CPUExecutionProvider"])
    wanted = {given.name for given in session.get_inputs()}
    if others := wanted - {"input_ids", "attention_mask", "token_type_ids"}:
        raise unsupported(f"a network with the input {min(others)}")
    outputs = [output.name for output in session.get_outputs() if len(output.shape) == 3]
    if not outputs:
        raise unsupported("a network that gives no vector for each token")

    def run(ids: Array, mask: Array) -> Array:
        given = {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}
        feed = {name: given[name].astype(np.int64) for name in wanted}
        return np.asarray(session.run(outputs[:1], feed)[0], np.float32)

    return run


class _Encoder:
    """BERT, and MPNet, which adds a bias by the distance between two tokens."""

    def __init__(self, config: dict[str, Any], weights: dict[str, Array]) -> None:
        self._config, self._kind = config, config["model_type"]
        self._weights = {
            name.removeprefix(f"{self._kind}."): values.astype(np.float32, copy=False)
            for name, values in weights.items()
        }
        self(np.zeros((1, 1), np.int64), np.ones((1, 1), bool))  # a missing weight fails now

    def __call__(self, ids: Array, mask: Array) -> Array:
        weights, length = self._weights, ids.shape[1]
        x = weights["embeddings.word_embeddings.weight"][ids]
        positions = weights["embeddings.position_embeddings.weight"]
        bias = np.where(mask, 0, -np.inf).astype(np.float32)[:, None, None, :]
        if self._kind == "bert":
            x += positions[:length] + weights["embeddings.token_type_embeddings.weight"][0]
        else:
            counts = ids != (padding := self._config["pad_token_id"])
            x += positions[counts.cumsum(axis=1) * counts + padding]
            by_bucket = weights["encoder.relative_attention_bias.weight"]
            bias = bias + by_bucket[_distance_buckets(length)].transpose(2, 0, 1)
        x = self._norm("embeddings.LayerNorm", x.reshape(ids.size, -1))
        for number in range(self._config["num_hidden_layers"]):
            layer = f"encoder.layer.{number}"
            x = self._attend(layer, x, bias)
            inner = _gelu(self._dense(f"{layer}.intermediate.dense", x))
            x += self._dense(f"{layer}.output.dense", inner)
            x = self._norm(f"{layer}.output.LayerNorm", x)
        return x.reshape(*ids.shape, -1)

    def _attend(self, layer: str, x: Array, bias: Array) -> Array:
        *inputs, output, norm = (f"{layer}.attention.{name}" for name in _ATTENTION[self._kind])
        by_head = (len(bias), bias.shape[-1], self._config["num_attention_heads"], -1)
        query, key, value = (self._dense(n, x).reshape(by_head).swapaxes(1, 2) for n in inputs)
        scores = (query * query.shape[-1] ** -0.5) @ key.swapaxes(2, 3)
        scores += bias
        scores -= scores.max(axis=-1, keepdims=True)
        np.exp(scores, out=scores)
        mixed = scores @ value / scores.sum(axis=-1, keepdims=True)
        return self._norm(norm, x + self._dense(output, mixed.swapaxes(1, 2).reshape(x.shape)))

    def _dense(self, name: str, x: Array) -> Array:
        y: Array = x @ self._weights[f"{name}.weight"].T
        y += self._weights[f"{name}.bias"]
        return y

    def _norm(self, name: str, x: Array) -> Array:
        x -= x.mean(axis=1, keepdims=True)
        x /= np.sqrt((x * x).mean(axis=1, keepdims=True) + self._config["layer_norm_eps"])
        x *= self._weights[f"{name}.weight"]
        x += self._weights[f"{name}.bias"]
        return x


def _gelu(x: Array) -> Array:
    """x · Φ(x). NumPy has no erf; tanh of this fitted polynomial gives it to within 3e-5."""
    y: Array = np.minimum(x * x, 36)
    y *= 3.70056e-2 - 3.51517e-4 * y
    y += 0.797508
    y *= x
    np.tanh(y, out=y)
    y += 1
    y *= x
    y *= 0.5
    return y


def _distance_buckets(length: int) -> Array:
    """For each pair of tokens: 16 buckets a side, one for each distance under 8, then wider."""
    ahead = np.arange(length) - np.arange(length)[:, None]
    distance = np.abs(ahead)
    wider = np.minimum(8 + 2 * np.log2(np.maximum(distance, 8) / 8), 15).astype(int)
    buckets: Array = np.where(distance < 8, distance, wider) + 16 * (ahead > 0)
    return buckets
