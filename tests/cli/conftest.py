import json

import pytest

from cdr_pg.cli import main


class Cli:
    def __init__(self, db, folder, capsys):
        self.db, self.folder, self._capsys = db, folder, capsys

    def __call__(self, command, *arguments, code=0):
        """Standard output, or on failure standard error."""
        found = main([command, "--db", self.db.dsn, *map(str, arguments)])
        output = self._capsys.readouterr()
        assert found == code, output.err
        return output.err if code == 1 else output.out

    def json(self, *arguments):
        return json.loads(self(*arguments, "--format", "json"))

    def load(self, content, *options, name="t", suffix=".csv", code=0):
        path = self.folder / f"input{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return self("load", name, path, *options, code=code)

    def rows(self, name="t"):
        return [(r.id, r.vector.tolist(), r.metadata) for r in self.db.collection(name)]


@pytest.fixture
def cli(db, tmp_path, capsys):
    return Cli(db, tmp_path, capsys)
