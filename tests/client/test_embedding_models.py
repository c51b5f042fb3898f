"""Real models, against what sentence-transformers gives for them.

`python -m tests.client.test_embedding_models` records that again, where it is installed.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cdr_pg
from cdr_pg import ConflictError, InvalidInputError, NotFoundError, embedding
from cdr_pg.embedding import DEFAULT_MODEL, files

RECORDED = Path(__file__).with_suffix(".json")
E5 = "intfloat/e5-small-v2"
TEXTS = [
    "Spare valve XK-204",
    "  Où est la gare de Zürich? 東京 🙂\n",
    "The pump leaks, so its seal must be replaced. " * 28 + "Cats sleep all day. " * 60,
]
# A folder's own settings, in place of the default model's.
VARIANT = {
    "1_Pooling/config.json": {
        "word_embedding_dimension": 384,
        "pooling_mode_mean_tokens": False,
        "pooling_mode_cls_token": True,
    },
    "sentence_bert_config.json": {"max_seq_length": 12},
    "config_sentence_transformers.json": {"prompts": {"query": "Find: ", "document": "Text: "}},
}


def summary(vectors):
    """Four random projections, which show an error in any coordinate."""
    return np.asarray(vectors) @ np.random.RandomState(0).normal(size=(384, 4))


def copy_of_the_default(folder, settings):
    shutil.copytree(
        files.find(DEFAULT_MODEL), folder, copy_function=lambda a, b: Path(b).symlink_to(a)
    )
    for name, content in settings.items():
        (folder / name).unlink(missing_ok=True)
        (folder / name).write_text(json.dumps(content))
    return str(folder)


def check(model, recorded):
    rows, query = json.loads(RECORDED.read_text())[recorded]
    assert summary(model.rows(TEXTS)) == pytest.approx(np.array(rows), abs=5e-4)
    assert summary(model.query(TEXTS[0])) == pytest.approx(np.array(query), abs=5e-4)


@pytest.mark.parametrize("name", [DEFAULT_MODEL, E5])
def test_a_model_from_the_hub(name):
    check(embedding.load(name), name)


def test_a_folder_with_its_own_pooling_limit_and_prefixes(tmp_path):
    folder = copy_of_the_default(tmp_path / "model", VARIANT)
    check(embedding.load(folder), "variant")
    cdr_pg.register_model("ours", folder)
    assert embedding.load("ours").dims == 384


def test_an_onnx_graph_is_preferred(tmp_path):
    folder = Path(copy_of_the_default(tmp_path / "model", {"model.safetensors": "not weights"}))
    (folder / "model.onnx").symlink_to(files.onnx_file(files.find("Xenova/all-MiniLM-L6-v2")))
    check(embedding.load(str(folder)), DEFAULT_MODEL)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"modules.json": [{"type": "own_code.Layer"}]}, "does not run the steps Layer"),
        ({"config.json": {"model_type": "own", "auto_map": {}}}, "does not run a own network"),
        ({"1_Pooling/config.json": {"pooling_mode": "weightedmean"}}, "does not run the pooling"),
        ({"tokenizer.json": "cut short"}, "cannot be used"),
    ],
)
def test_what_cannot_be_run_faithfully_is_refused(tmp_path, settings, message):
    with pytest.raises(InvalidInputError, match=message):
        embedding.load(copy_of_the_default(tmp_path / "model", settings))


def test_which_names_are_followed(tmp_path, monkeypatch):
    for name in ("bert", "a/b/c", "a/../b", f"file://{tmp_path}", f"/{tmp_path}"):
        with pytest.raises(NotFoundError, match="there is no model"):
            embedding.load(name)
    monkeypatch.setenv("CDR_PG_MODELS", f"intfloat/*, {tmp_path}/allowed/*")
    for name in (f"{tmp_path}/other", f"{tmp_path}/allowed/../other"):
        with pytest.raises(ConflictError, match="CDR_PG_MODELS"):
            embedding.load(name)
    with pytest.raises(InvalidInputError, match=r"has no config\.json"):
        embedding.load(f"{tmp_path}/allowed/empty")


if __name__ == "__main__":
    from tempfile import TemporaryDirectory

    from sentence_transformers import SentenceTransformer

    def reference(name, **prompts):
        model = SentenceTransformer(name, **prompts)
        vectors = model.encode_document(TEXTS), model.encode_query(TEXTS[0])
        return [summary(found).round(5).tolist() for found in vectors]

    with TemporaryDirectory() as scratch:
        results = {
            DEFAULT_MODEL: reference(DEFAULT_MODEL),
            # As its model card asks.
            E5: reference(E5, prompts={"query": "query: ", "document": "passage: "}),
            "variant": reference(copy_of_the_default(Path(scratch) / "model", VARIANT)),
        }
    RECORDED.write_text(json.dumps(results) + "\n")
