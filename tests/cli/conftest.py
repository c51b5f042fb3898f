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
        self.notes = output.err
        return output.err if code == 1 else output.out

    def json(self, *arguments):
        return json.loads(self(*arguments, "--format", "json"))

    def load(self, content, *options, name="t", suffix=".csv", code=0):
        path = self.folder / f"input{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return self("load", name, path, *options, code=code)

    def fields(self, name="t"):
        return self.db.collection(name).fields

    def rows(self, name="t"):
        return [(r.id, r.vector.tolist(), r.metadata) for r in self.db.collection(name)]


@pytest.fixture
def cli(shared_db, tmp_path, capsys):
    """Emptying one database is quicker than making one for each test."""
    yield Cli(shared_db, tmp_path, capsys)
    connection = shared_db.connection
    tables = "SELECT tablename FROM pg_tables WHERE schemaname = 'public'"
    for (table,) in connection.execute(tables).fetchall():
        connection.execute(f'DROP TABLE "{table}" CASCADE')
    connection.execute("SELECT cdr.drop_matrix(name) FROM cdr.matrices")
