"""The folders of sql/ call only downwards, in the order in which they are installed."""

import re

from cdr_pg.store.schema import scripts
from tests.support import ROOT

DEFINITION = re.compile(r"^CREATE OR REPLACE (?:FUNCTION|PROCEDURE|VIEW) cdr\.(\w+)", re.MULTILINE)
# A message, or a statement that is written out for a caller to run, may name any routine.
COMMENT_OR_TEXT = re.compile(r"--.*|'(?:[^']|'')*'")


def code_by_folder():
    return [
        COMMENT_OR_TEXT.sub("", "".join(path.read_text() for path in scripts._files(folder)))
        for folder in scripts._FEATURES
    ]


def test_no_folder_uses_a_later_one():
    code = code_by_folder()
    # The first folder that defines a name is its home.
    homes = {
        name: place
        for place in reversed(range(len(code)))
        for name in DEFINITION.findall(code[place])
    }
    assert {"search", "_as_owner", "indexes"} <= set(homes)
    upward = {
        f"{scripts._FEATURES[place]} uses {name} of {scripts._FEATURES[homes[name]]}"
        for place, text in enumerate(code)
        for name in re.findall(r"\bcdr\.(\w+)", text)
        if homes.get(name, place) > place
    }
    assert upward == set()


def test_every_file_is_installed():
    installed = {*scripts._routine_files(), *scripts._files("plpython")}
    files = {path for path in (ROOT / "sql").rglob("*.sql") if path.parent.name != "install"}
    assert files == installed
