"""Random sequences of operations, against a dict and NumPy.

Besides the client's calls, a run draws isolation levels, DDL that overlaps a writer, a trigger of
the user's, writes that go round the sketch triggers, and changes to partitions.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psycopg
import pytest

import cdr_pg
from tests.support import assert_in_step, distances, one, text, wait_for

DIMS = 10
LEVELS = ["read committed", "repeatable read", "serializable"]
WRITE = (
    "INSERT INTO {} (id, embedding) VALUES (%s, %s)"
    " ON CONFLICT (id) DO UPDATE SET embedding = excluded.embedding"
)
BOUNDS = {"low": "FROM (0) TO (200)", "high": "FROM (200) TO (400)"}


class Run:
    def __init__(self, db, other, seed, partitioned):
        self.db, self.other, self.rng = db, other, np.random.default_rng(seed)
        self.conn = db.connection
        self.items = db.create_collection("c", DIMS, 2)
        if partitioned:
            self.conn.execute(f"""
                ALTER TABLE c RENAME TO plain; SELECT cdr.detach('plain', 'embedding');
                CREATE TABLE c (LIKE plain INCLUDING ALL) PARTITION BY RANGE (id);
                CREATE TABLE low PARTITION OF c FOR VALUES {BOUNDS["low"]};
                SELECT cdr.attach('c', 'embedding', 'c');
                CREATE TABLE high PARTITION OF c FOR VALUES {BOUNDS["high"]}""")
            self.items = db.collection("c")
        # The user's trigger takes absolute values, so it does not matter how often it fires.
        self.conn.execute("""
            CREATE FUNCTION fold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                NEW.embedding := ARRAY(SELECT abs(unnest(NEW.embedding::real[]))); RETURN NEW;
            END $$""")
        self.trigger = None
        self.model = {}

    def as_stored(self, rows):
        return np.abs(rows) if self.trigger else rows

    def write(self, connection, table="c", first=0, count=400, triggers_fire=True):
        key, row = first + int(self.rng.integers(count)), np.float32(self.rng.normal(size=DIMS))
        connection.execute(WRITE.format(table), [key, text(row)])
        colour = self.model.get(key, (None, None))[1]
        self.model[key] = self.as_stored(row) if triggers_fire else row, colour

    def some(self):
        count = self.rng.choice([1, 5, 40, 400])
        rows = np.float32(self.rng.normal(size=(count, DIMS)))
        return self.rng.integers(400, size=count).tolist(), rows

    def upsert(self):
        keys, rows = self.some()
        colours = self.rng.integers(3, size=len(keys)).tolist()
        self.items.upsert(keys, rows, [{"colour": colour} for colour in colours])
        self.model.update(zip(keys, zip(self.as_stored(rows), colours, strict=True), strict=True))

    def rolled_back_upsert(self):
        with self.db.connection.transaction(force_rollback=True):
            self.items.upsert(*self.some())

    def refused_upsert(self):
        keys, rows = self.some()
        rows[-1, 0] = np.inf
        with pytest.raises(cdr_pg.InvalidInputError):
            self.items.upsert(keys, rows)

    def write_in_sql(self):
        self.write(self.conn)

    def delete(self):
        keys = set(self.some()[0])
        assert self.items.delete(keys) == len(keys & self.model.keys())
        self.model = {key: row for key, row in self.model.items() if key not in keys}

    def index(self):
        concurrently, source = self.rng.random() < 0.5, self.rng.choice(["sketches", "originals"])
        self.items.create_index(rebuild=True, concurrently=concurrently, source=str(source))

    def drop_index(self):
        self.items.drop_index()

    def vacuum(self):
        self.conn.execute("VACUUM ANALYZE c")

    def new_matrix(self):
        seed, compression = int(self.rng.integers(10**9)), self.rng.choice([1, 2])
        return cdr_pg.Matrix(DIMS, seed=seed, compression=compression, name=str(seed))

    def move(self):
        self.fold_rows()
        self.items.move_to(self.new_matrix())

    def fold_rows(self):
        """Sketching rows again updates them, so the user's trigger may fire for any of them."""
        if self.trigger:
            self.conn.execute("UPDATE c SET metadata = metadata")
            self.model = {key: (np.abs(row), colour) for key, (row, colour) in self.model.items()}

    def change_isolation(self):
        for connection in self.conn, self.other:
            connection.execute(f"SET default_transaction_isolation = '{self.rng.choice(LEVELS)}'")

    def ddl(self):
        matrix = self.new_matrix()
        self.db.create_matrix(matrix)
        self.fold_rows()
        return self.rng.choice(
            [
                f"SELECT cdr.move('c', 'embedding', '{matrix.name}')",
                "SELECT cdr.detach('c', 'embedding'),"
                f" cdr.attach('c', 'embedding', '{matrix.name}')",
                "ALTER TABLE c RENAME embedding TO v; ALTER TABLE c RENAME v TO embedding",
            ]
        )

    def retried(self, action):
        try:
            action()
        except psycopg.errors.SerializationFailure:
            action()

    def write_behind_ddl(self):
        """The writer takes its snapshot, and then waits for the table."""
        statement, pid = self.ddl(), self.other.info.backend_pid
        with ThreadPoolExecutor(1) as pool:
            with self.conn.transaction():
                self.conn.execute(statement)
                writing = pool.submit(self.retried, lambda: self.write(self.other))
                wait_for(lambda: one(self.conn, "SELECT pg_blocking_pids(%s)", pid))
            writing.result()
        self.items = self.db.collection("c")

    def ddl_behind_write(self):
        """The DDL takes its snapshot, and then waits for the writer."""
        statement, pid = self.ddl(), self.conn.info.backend_pid
        with ThreadPoolExecutor(1) as pool:
            with self.other.transaction():
                self.write(self.other)
                changing = pool.submit(self.retried, lambda: self.conn.execute(statement))
                wait_for(lambda: one(self.other, "SELECT pg_blocking_pids(%s)", pid))
            changing.result()
        self.items = self.db.collection("c")

    def toggle_trigger(self):
        if self.trigger:
            self.other.execute(f"DROP TRIGGER {self.trigger} ON c")
            self.trigger = None
        else:
            self.trigger = self.rng.choice(["a_fold", "zzz_fold"])
            self.other.execute(
                f"CREATE TRIGGER {self.trigger} BEFORE INSERT OR UPDATE ON c"
                " FOR EACH ROW EXECUTE FUNCTION fold()"
            )

    def write_as_replica(self):
        self.other.execute("SET session_replication_role = replica")
        self.write(self.other, triggers_fire=False)
        self.other.execute("RESET session_replication_role")

    def write_without_triggers(self):
        self.other.execute("ALTER TABLE c DISABLE TRIGGER USER")
        self.write(self.other, triggers_fire=False)
        self.other.execute("ALTER TABLE c ENABLE TRIGGER USER")

    def write_while_detached(self):
        first, name = [(0, "low"), (200, "high")][self.rng.integers(2)]
        self.other.execute(f"ALTER TABLE c DETACH PARTITION {name}")
        self.write(self.other, name, first, 200, triggers_fire=False)
        self.other.execute(f"ALTER TABLE c ATTACH PARTITION {name} FOR VALUES {BOUNDS[name]}")

    def replace_partition(self):
        self.other.execute("DROP TABLE high")
        self.other.execute(f"CREATE TABLE high PARTITION OF c FOR VALUES {BOUNDS['high']}")
        self.model = {key: row for key, row in self.model.items() if key < 200}

    def trusted(self):
        return one(self.conn, "SELECT (cdr._current_attachment('c', 'embedding')).filled")

    def repair(self):
        self.fold_rows()
        self.items.backfill()
        assert self.trusted()

    def check(self):
        query, w = self.rng.normal(size=DIMS), self.rng.random(DIMS)
        colour = self.rng.choice([None, 0, 1])
        rows = {key: row for key, (row, c) in self.model.items() if colour in (None, c)}
        truth = sorted(rows, key=lambda key: distances(rows[key], query, w))[:10]
        wanted = None if colour is None else {"colour": colour}
        assert [
            hit.id for hit in self.items.search(query, w, filter=wanted, candidates=500)
        ] == truth
        few = self.items.search(query, w, filter=wanted, candidates=15)
        assert len(few) == len(truth)
        for hit in few:
            assert hit.distance == pytest.approx(distances(rows[hit.id], query, w), rel=1e-4)
        assert len(self.items) == len(self.model)
        if self.trusted():
            assert_in_step(self.conn, "c", self.items.matrix)


@pytest.mark.parametrize("seed", range(4))
def test_random_operations(db, seed):
    partitioned = seed % 2 == 1
    with psycopg.connect(db.dsn, autocommit=True) as other:
        run = Run(db, other, seed, partitioned)
        steps = [run.upsert] * 4 + [
            *(run.rolled_back_upsert, run.refused_upsert, run.write_in_sql, run.delete),
            *(run.index, run.index, run.drop_index, run.vacuum, run.move, run.repair),
            *(run.change_isolation, run.change_isolation, run.toggle_trigger),
            *(run.write_behind_ddl, run.ddl_behind_write),
            *(run.write_as_replica, run.write_without_triggers),
            *partitioned * [run.write_while_detached, run.replace_partition],
        ]
        # Every kind of step comes up twice, in a random order.
        for step in run.rng.permutation(2 * steps):
            step()
            run.check()
        run.repair()
        run.check()
