"""Packages import only downwards."""

import ast

import pytest

from tests.support import ROOT

# From the lowest. A part may import those before it.
ORDERS = {
    "cdr_pg": "_version errors sketch embedding store orm sqlalchemy alembic django langchain cli",
    "cdr_pg.store": "results values embedded connection schema search collections upkeep aio"
    " database",
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", ORDERS)
def test_no_import_runs_upward(package):
    order, folder, upward = ORDERS[package].split(), ROOT / package.replace(".", "/"), []
    for path in folder.rglob("*.py"):
        part = path.relative_to(folder).parts[0].removesuffix(".py")
        if part in ("__init__", "__main__"):
            continue
        assert part in order, f"{part} has no place in the order of {package}"
        for name in imported(path):
            used = name.removeprefix(f"{package}.").split(".")[0]
            if name.startswith(f"{package}.") and used in order[order.index(part) + 1 :]:
                upward.append(f"{path.relative_to(ROOT)} imports {name}")
    assert upward == []
