"""Random histories of a table: writes, ALTERs, renames, copies, roles, REINDEX, dumps and restores.

After each step a write succeeds, and a search agrees with NumPy or gives a clear error.
CDR_PG_HISTORIES=30 runs that many histories of each kind in place of one.
"""

import os
import re

import numpy as np
import psycopg
import pytest

import cdr_pg
from tests.support import distances, needs_matching_programs, run_program

SPACE = """{"v": {"kind": "l2", "scale": 4}, "n": {"kind": "number", "scale": 9},
    "c": {"kind": "category", "scale": 1}}"""
SETUPS = {
    "column": "SELECT cdr.create_index('t', 'v')",
    "space": f"SELECT cdr.create_space('t', 's', '{SPACE}'), cdr.create_index('t', 's')",
    "sketched": """SELECT cdr.create_matrix('m', 12, compression => 1), cdr.attach('t', 'v', 'm'),
        cdr.create_index('t', 'v', source => 'sketches')""",
}
# Bad input, a missing object, or one in the wrong state: the errors that cdr_pg words itself.
CLEAR_ERRORS = {"22023", "42704", "55000"}


class History:
    def __init__(self, db, kind, seed, new_database, new_role, folder):
        self.db, self.kind, self.rng = db, kind, np.random.default_rng(seed)
        self.new_database, self.new_role, self.folder = new_database, new_role, folder
        self.schema, self.name, self.vector = "public", "t", "v"
        self.dims = 12
        self.labels = ["red", "green", "blue"]
        self.rows, self.log, self.names_used = {}, [], 0
        self.sql("CREATE TYPE colour AS ENUM ('red', 'green', 'blue')")
        self.sql(
            "CREATE TABLE t (id int PRIMARY KEY, v vector(12), n integer, c colour, note text)"
        )
        for key in range(80):
            self.write(key)
        self.log.clear()
        self.sql(SETUPS[kind])

    @property
    def table(self):
        return f'"{self.schema}"."{self.name}"'

    def sql(self, statement):
        self.log.append(statement)
        self.db.connection.execute(statement)

    def is_accepted(self, statement):
        """A change may be refused, and then changes nothing."""
        try:
            self.sql(statement)
        except psycopg.Error as error:
            self.log.append(f"-- refused: {error.diag.message_primary}")
            return False
        return True

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def new_name(self):
        self.names_used += 1
        return self.pick("name_", "A name ") + str(self.names_used)

    def draw(self):
        """Every type holds these values exactly."""
        vector = self.rng.integers(-64, 64, self.dims) / 32
        return vector, int(self.rng.integers(30)), int(self.rng.integers(len(self.labels)))

    def write(self, key):
        vector, number, label = self.rows[key] = self.draw()
        self.db.connection.execute(
            f"""INSERT INTO {self.table} (id, "{self.vector}", n, c)
            VALUES ({key}, ARRAY{vector.tolist()}::real[], '{number}', '{self.labels[label]}')
            ON CONFLICT (id) DO UPDATE
            SET ("{self.vector}", n, c) = (excluded."{self.vector}", excluded.n, excluded.c)"""
        )

    def check(self):
        key = int(self.rng.integers(100))
        self.write(key)
        vector, number, label = self.pick(self.rows[key], self.draw())
        vectors, numbers, labels = map(np.array, zip(*self.rows.values(), strict=True))
        name, query, expected = self.vector, vector, distances(vectors, vector)
        if self.kind == "space":
            name, query = "s", {"v": vector, "n": number, "c": self.labels[label]}
            expected = np.sqrt(
                (expected / 4) ** 2 + ((numbers - number) / 9) ** 2 + (labels != label)
            )
        try:
            target = self.db.column(self.name, name, schema=self.schema)
            hits = target.search(query, limit=3, candidates=30)
        except cdr_pg.Error as error:
            if error.__cause__.sqlstate not in CLEAR_ERRORS:
                raise
            self.log.append(f"-- the search was refused: {error}")
            self.db.connection.execute("RESET ROLE")
            assert self.db.doctor()
            return
        assert [hit.distance for hit in hits] == pytest.approx(np.sort(expected)[:3], abs=1e-4)

    # The steps.

    def delete(self):
        remainder = int(self.rng.integers(9))
        self.sql(f"DELETE FROM {self.table} WHERE id % 9 = {remainder}")
        self.rows = {key: row for key, row in self.rows.items() if key % 9 != remainder}

    def alter_vector(self):
        dims = self.pick(self.dims, self.dims, 8, 12, 16)
        kind = self.pick(f"vector({dims})", f"halfvec({dims})", "vector", "real[]")
        padded = f'("{self.vector}"::real[] || array_fill(1::real, ARRAY[16]))[:{dims}]'
        if self.is_accepted(
            f'ALTER TABLE {self.table} ALTER "{self.vector}" TYPE {kind} USING {padded}'
        ):
            self.dims = dims
            self.rows = {
                key: (np.r_[vector, np.ones(16)][:dims], *rest)
                for key, (vector, *rest) in self.rows.items()
            }

    def alter_number(self):
        kind = self.pick("integer", "numeric", "double precision", "text")
        self.is_accepted(f"ALTER TABLE {self.table} ALTER n TYPE {kind} USING n::{kind}")

    def alter_labels(self):
        label, place = self.new_name(), self.rng.integers(len(self.labels) + 1)
        if place == len(self.labels):
            self.sql(f"ALTER TYPE colour ADD VALUE '{label}'")
        else:
            self.sql(f"ALTER TYPE colour RENAME VALUE '{self.labels[place]}' TO '{label}'")
        self.labels[place : place + 1] = [label]

    def rename(self):
        what, name = self.pick("name", "vector", "schema"), self.new_name()
        if what == "schema":
            self.sql(f'CREATE SCHEMA "{name}"; GRANT ALL ON SCHEMA "{name}" TO PUBLIC')
        change = {
            "name": "RENAME TO",
            "vector": f'RENAME "{self.vector}" TO',
            "schema": "SET SCHEMA",
        }
        self.sql(f'ALTER TABLE {self.table} {change[what]} "{name}"')
        setattr(self, what, name)

    def swap_with_a_copy(self):
        copy = f'"{self.schema}"."{self.new_name()}"'
        self.sql(f"CREATE TABLE {copy} (LIKE {self.table} INCLUDING ALL)")
        self.sql(f"INSERT INTO {copy} TABLE {self.table}")
        self.sql(f'DROP TABLE {self.table}; ALTER TABLE {copy} RENAME TO "{self.name}"')

    def change_owner(self):
        owner = self.new_role()
        self.sql(f"GRANT CREATE ON SCHEMA public TO {owner}")
        self.sql(f"ALTER TABLE {self.table} OWNER TO {owner}")

    def use_column_privileges(self):
        role, columns = self.new_role(), f'(id, "{self.vector}", n, c)'
        self.sql(
            f"GRANT SELECT {columns}, INSERT {columns}, UPDATE {columns} ON {self.table} TO {role}"
        )
        self.sql(f"SET ROLE {role}")

    def reindex(self):
        self.sql(
            self.pick("REINDEX TABLE", "REINDEX TABLE CONCURRENTLY", "VACUUM FULL")
            + f" {self.table}"
        )

    def dump_and_restore(self):
        options, copy = self.pick([], ["-j2"], ["--no-owner"], ["-1"]), self.new_database()
        self.log.append(f"-- dump and restore {options}")
        run_program("pg_dump", "-Fc", "-f", self.folder / "dump", self.db.dsn)
        run_program("pg_restore", "--exit-on-error", *options, "-d", copy, self.folder / "dump")
        self.db.close()
        self.db = cdr_pg.connect(copy)

    def repair(self):
        """Doctor's commands run, and cure what they are for."""
        for _ in range(4):
            commands = [
                finding.remedy
                for finding in self.db.doctor(thorough=True)
                if re.fullmatch(r"(SELECT|CALL) [^;]*;?", finding.remedy)
            ]
            if not commands:
                return
            self.sql(commands[0])
        pytest.fail(f"doctor still finds {self.db.doctor()}")

    def run(self):
        steps = [
            *(self.delete, self.alter_vector, self.alter_number, self.alter_labels, self.rename),
            *(self.swap_with_a_copy, self.change_owner, self.use_column_privileges, self.reindex),
            *(self.dump_and_restore, self.repair, self.repair, self.alter_vector, self.rename),
        ]
        for place in self.rng.permutation(len(steps)):
            steps[place]()
            self.check()
            self.db.connection.execute("RESET ROLE")


@pytest.mark.parametrize("seed", range(int(os.environ.get("CDR_PG_HISTORIES", "1"))))
@pytest.mark.parametrize("kind", SETUPS)
def test_a_history(db, new_database, new_role, tmp_path, kind, seed):
    needs_matching_programs(db.connection)
    history = History(db, kind, [seed, len(kind)], new_database, new_role, tmp_path)
    try:
        history.run()
    except BaseException as error:
        error.add_note("\n".join(history.log))
        raise
    finally:
        history.db.close()
