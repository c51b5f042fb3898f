"""Autogenerate for each declaration: its changes, their reverse, and what it must leave alone."""

import gzip
import re
from functools import partial

import numpy as np
import pytest
import sqlalchemy as sa
from alembic.autogenerate import produce_migrations, render_python_code
from alembic.migration import MigrationContext
from alembic.operations import Operations
from pgvector.sqlalchemy import HALFVEC, VECTOR

import cdr_pg
import cdr_pg.alembic
from cdr_pg import Matrix
from cdr_pg.sqlalchemy import Sketch, Space, Weighted
from cdr_pg.store.schema import scripts
from tests.adapters.support import engine_of, has_native
from tests.support import ROOT, assert_in_step, nearest, needs, run_program

pytestmark = pytest.mark.filterwarnings("error::sqlalchemy.exc.SAWarning")

ROWS = np.float32(np.float16(np.random.default_rng(0).normal(size=(40, 8))))
M = Matrix(8, compression=2, name="m")
HALVES = {"z": 4, "a": 4}
VECTOR_8 = VECTOR(8)


def model(*declarations, kind=VECTOR_8, name="embedding", price=sa.Integer, **options):
    columns = sa.Column(name, kind), sa.Column("price", price)
    key = sa.Column("id", sa.Integer, primary_key=True)
    table = sa.Table("t", sa.MetaData(), key, *columns, **options)
    for declaration in declarations:
        declaration.add_to(table)
    return table


def sketch(matrix=M, name="embedding"):
    return Sketch(name, matrix, index=True)


def weighted(name="embedding", **options):
    return Weighted(name, index=True, **options)


def space(fields=None, **options):
    return Space("alike", fields or {"price": "log", "embedding": "cosine"}, **options)


def steps(code):
    return re.findall(r"op\.(\w+)\(", code)


class History:
    """Revisions as Alembic writes them, run as text."""

    def __init__(self, connection):
        self.connection, self.downgrades = connection, []
        self.driver = connection.connection.driver_connection
        self.dsn = connection.engine.url.render_as_string(False).replace("+psycopg", "")

    def propose(self, table, **options):
        context = MigrationContext.configure(self.connection, opts=options)
        script = produce_migrations(context, sa.MetaData() if table is None else table.metadata)
        both = script.upgrade_ops, script.downgrade_ops
        return [render_python_code(ops, migration_context=context) for ops in both]

    def run(self, code):
        operations = Operations(MigrationContext.configure(self.connection))
        names = {"op": operations, "sa": sa, "postgresql": sa.dialects.postgresql}
        exec(f"import pgvector.sqlalchemy\ndef step():\n    {code}\nstep()", names)
        self.connection.commit()

    def migrate(self, table):
        """Apply what autogenerate writes, after which it must find nothing more."""
        upgrade, downgrade = self.propose(table, include_schemas=True)
        self.run(upgrade)
        self.downgrades.append(downgrade)
        self.assert_matches(table)
        return steps(upgrade)

    def undo(self, table):
        self.run(self.downgrades.pop())
        self.assert_matches(table)

    def assert_matches(self, table):
        assert steps(self.propose(table, include_schemas=True)[0]) == []

    def start(self, table):
        self.migrate(table)
        rows = [{"id": n, "price": 1 + n, "embedding": row} for n, row in enumerate(ROWS)]
        self.connection.execute(table.insert(), rows)
        self.connection.commit()

    def install_native(self):
        needs(has_native(self.driver), "the server lacks cdr_native")
        self.run("op.cdr_install_native()")

    def sql(self, statement):
        result = self.connection.exec_driver_sql(statement)
        return result.all() if result.returns_rows else None

    def assert_searchable(self, name="embedding"):
        query = f"(SELECT {name} FROM t WHERE id = 0)"
        found = self.sql(f"SELECT id::integer FROM cdr.search('t', '{name}', {query})")
        assert [key for (key,) in found] == nearest(ROWS, ROWS[0])

    def assert_sketched(self, matrix):
        assert_in_step(self.driver, "t", matrix)


@pytest.fixture
def history(new_database, template):
    with engine_of(new_database(template)).connect() as connection:
        yield History(connection)


def test_sketches_are_added_moved_and_removed(history):
    history.start(model())
    assert history.migrate(model(sketch())) == [
        "cdr_create_matrix",
        "cdr_attach",
        "cdr_create_index",
    ]
    with pytest.raises(cdr_pg.ConflictError, match="give the changed matrix a new name"):
        history.propose(model(sketch(Matrix(8, compression=4, name="m"))))
    smaller = Matrix(8, compression=4, name="smaller")
    moved = model(sketch(smaller))
    assert history.migrate(moved) == ["cdr_create_matrix", "cdr_move", "cdr_drop_matrix"]
    history.assert_sketched(smaller)
    assert history.migrate(model()) == ["cdr_drop_index", "cdr_detach", "cdr_drop_matrix"]
    history.undo(moved)
    history.undo(model(sketch()))
    history.assert_sketched(M)
    history.assert_searchable()


def test_an_index_on_a_plain_column_is_added_changed_and_removed(history):
    history.start(model())
    models = [
        model(weighted()),
        model(weighted(fields=HALVES, field_graphs=True, m=8)),
        model(weighted(fields={"a": 4, "z": 4}, field_graphs=True, m=8)),
        model(weighted(fields={"a": 4, "z": 4}, field_graphs=False, m=8)),
    ]
    assert history.migrate(models[0]) == ["cdr_create_index"]
    for table in models[1:]:
        assert history.migrate(table) == ["cdr_drop_index", "cdr_create_index"]
    assert history.migrate(model(Weighted("embedding"))) == ["cdr_drop_index"]
    for table in reversed(models[1:]):
        history.undo(table)
    described = "SELECT source, fields, m FROM cdr.indexes"
    assert history.sql(described) == [("originals", HALVES, 8)]
    history.undo(models[0])
    history.assert_searchable()


@pytest.mark.parametrize("native", [False, True])
def test_an_index_becomes_compact_and_ordinary_again(history, native):
    if native:
        history.install_native()

    def choosing(compact):
        return model(weighted(compact=compact), kind=VECTOR(64))

    history.migrate(choosing(None))
    history.assert_matches(choosing(False))
    for compact in True, False:
        assert history.migrate(choosing(compact)) == ["cdr_drop_index", "cdr_create_index"]
        assert history.sql("SELECT compact FROM cdr.indexes") == [(compact,)]
    history.undo(choosing(True))


def test_an_index_goes_from_native_to_portable_and_back(history):
    history.install_native()

    def choosing(portable):
        options = {"field_graphs": True, "portable": portable}
        return model(weighted(fields=HALVES, **options), space(index=True, **options))

    history.start(choosing(None))
    history.sql("SELECT cdr.refit_space('t', 'alike')")
    history.assert_matches(choosing(False))
    assert history.migrate(choosing(True)) == ["cdr_drop_index"] * 2 + ["cdr_create_index"] * 2
    assert history.sql("SELECT portable FROM cdr.indexes") == [(True,)] * 2
    history.undo(choosing(None))
    assert history.sql("SELECT portable FROM cdr.indexes") == [(False,)] * 2
    history.assert_searchable()


def test_not_portable_is_no_difference_where_the_extension_is_absent(history):
    history.migrate(model(weighted(portable=False)))
    assert history.sql("SELECT portable FROM cdr.indexes") == [(True,)]


def test_the_extension_comes_and_goes_with_an_index_of_the_models_own(history):
    needs(has_native(history.driver), "the server lacks cdr_native")
    history.start(model())
    table, classes = model(), {"embedding": "vector_compact_ops"}
    sa.Index("own", table.c.embedding, postgresql_using="hnsw", postgresql_ops=classes)
    assert history.migrate(table) == ["cdr_install_native", "create_index"]
    history.undo(model())
    assert history.sql("SELECT to_regtype('weighted_query')") == [(None,)]


def test_text_a_model_and_the_column_that_embed_adds_are_no_difference(history):
    cdr_pg.register_model("ones", lambda texts: np.ones((len(texts), 8)))
    words = {"kind": "text", "column": "price", "language": "english"}
    meaning = {"kind": "l2", "of": "price", "model": "ones"}
    table = model(
        space({"words": words, "price": "text", "embedding": meaning}, index=True), price=sa.Text
    )
    history.start(table)
    history.connection.commit()
    with cdr_pg.connect(history.dsn) as db:
        assert db.space("t", "alike").embed() == len(ROWS)
    history.assert_matches(table)
    history.migrate(model(space({"price": "text"}, index=True), price=sa.Text))


def test_an_index_that_is_compact_for_its_width_is_no_difference(history):
    history.migrate(model(weighted(), kind=VECTOR(4608)))
    assert history.sql("SELECT compact FROM cdr.indexes") == [(True,)]


def test_an_index_that_was_set_aside_is_built_again(history):
    history.start(model(weighted()))
    history.sql("ALTER TABLE t ALTER embedding TYPE vector(4) USING subvector(embedding, 1, 4)")
    assert history.migrate(model(weighted(), kind=VECTOR(4)))[-1] == "cdr_create_index"
    assert history.sql("SELECT dims, valid FROM cdr.indexes") == [(4, True)]


def test_no_member_of_an_index_is_proposed_for_dropping(history, rng):
    table = model(weighted(fields={"a": 16, "b": 16}, field_graphs=True), kind=VECTOR(32))
    history.migrate(table)
    rows = [{"id": n, "embedding": rng.normal(size=32)} for n in range(200)]
    history.connection.execute(table.insert(), rows)
    history.sql("SELECT cdr.create_index('t', 'embedding', rebuild => true)")
    assert history.sql("SELECT cardinality(members) >= 3 FROM cdr.indexes") == [(True,)]
    history.assert_matches(table)


def test_an_index_goes_from_the_sketches_to_the_vectors_and_back(history):
    history.start(model(sketch()))
    both = model(Sketch("embedding", M), weighted())
    assert history.migrate(both) == ["cdr_drop_index", "cdr_create_index"]
    assert history.migrate(model(weighted())) == ["cdr_detach", "cdr_drop_matrix"]
    assert history.sql("SELECT source FROM cdr.indexes") == [("originals",)]
    history.undo(both)
    history.undo(model(sketch()))
    assert history.sql("SELECT source FROM cdr.indexes") == [("sketches",)]


def test_an_index_for_each_width(history):
    two = model(weighted(dims=8), weighted(dims=3), kind=VECTOR())
    history.start(two)
    history.migrate(model(weighted(dims=8), kind=VECTOR()))
    assert history.sql("SELECT dims FROM cdr.indexes") == [(8,)]
    history.undo(two)
    assert history.sql("SELECT dims FROM cdr.indexes ORDER BY 1") == [(3,), (8,)]


def test_a_space_is_added_changed_and_removed(history):
    history.start(model())
    assert history.migrate(model(space())) == ["cdr_create_space"]
    scaled = {"cost": {"kind": "number", "scale": 2.5, "column": "price"}}
    assert history.migrate(model(space(scaled))) == ["cdr_drop_space", "cdr_create_space"]
    assert history.migrate(model()) == ["cdr_drop_space"]
    history.undo(model(space(scaled)))
    assert history.sql("SELECT scales FROM cdr.spaces") == [({"cost": 2.5},)]
    history.undo(model(space()))
    history.undo(model())


def test_the_index_of_a_space_follows_the_space(history):
    history.start(model(space(index=True)))
    again = ["cdr_drop_index", "cdr_drop_space", "cdr_create_space", "cdr_create_index"]
    assert history.migrate(model(space({"price": "number"}, index=True))) == again
    history.undo(model(space(index=True)))
    wider = model(space(index=True), price=sa.Numeric)
    assert history.migrate(wider) == [*again[:2], "alter_column", *again[2:]]
    assert history.migrate(model(space(), price=sa.Numeric)) == ["cdr_drop_index"]


def test_sketches_of_a_space_are_left_alone(history):
    history.start(model(space()))
    history.sql("SELECT cdr.refit_space('t', 'alike')")
    history.sql("SELECT cdr.create_space_matrix('t', 'alike', 'm'), cdr.attach('t', 'alike', 'm')")
    history.assert_matches(model(space()))


@pytest.mark.parametrize("declare", [sketch, weighted, space])
def test_a_table_is_created_and_dropped_with_its_declaration(history, declare):
    history.start(model(declare()))
    assert "drop_index" not in history.migrate(None)
    history.undo(model(declare()))
    history.undo(None)


@pytest.mark.parametrize("declare", [sketch, weighted])
def test_the_vector_column_changes_its_type(history, declare):
    history.start(model(declare()))
    assert "alter_column" in history.migrate(model(declare(), kind=HALFVEC(8)))
    history.assert_searchable()
    history.undo(model(declare()))
    history.assert_searchable()


@pytest.mark.parametrize(
    ("before", "after", "kind"),
    [
        (sketch(), sketch(Matrix(4, compression=2, name="narrow")), VECTOR(4)),
        (weighted(fields=HALVES), weighted(), VECTOR(4)),
        (weighted(), weighted(), HALFVEC(20)),
        (space(index=True), space(index=True), VECTOR(4)),
    ],
    ids=["sketch", "narrower", "wider", "space"],
)
def test_the_vector_column_changes_its_width(history, before, after, kind):
    def stored():
        return [v for (v,) in history.sql("SELECT embedding::real[] FROM t ORDER BY id")]

    history.start(model(before))
    history.sql("INSERT INTO t (id) VALUES (99)")
    history.migrate(model(after, kind=kind))
    resized = np.pad(ROWS, [(0, 0), (0, kind.dim)])[:, : kind.dim]
    assert stored()[-1] is None
    assert np.array_equal(np.float32(stored()[:-1]), resized)
    assert history.sql("SELECT valid FROM cdr.indexes") == [(True,)]
    found = history.sql(f"SELECT id::integer FROM cdr.search('t', 'embedding', '{[0] * kind.dim}')")
    assert [key for (key,) in found] == nearest(resized, 0)

    history.undo(model(before))
    assert np.array_equal(np.float32(stored()[:-1]), ROWS * (np.arange(8) < kind.dim))


def test_the_width_of_a_column_that_is_not_searched_is_left_to_alembic(history):
    history.start(model(space({"price": "log"})))
    upgrade, _ = history.propose(model(space({"price": "log"}), kind=VECTOR(4)))
    assert steps(upgrade) == ["alter_column"]
    assert "postgresql_using" not in upgrade


@pytest.mark.parametrize(
    "declare", [space, partial(space, index=True), weighted], ids=["space", "indexed", "column"]
)
@pytest.mark.parametrize(
    "change",
    [
        """CREATE TABLE staging (LIKE t INCLUDING ALL EXCLUDING DEFAULTS);
        INSERT INTO staging TABLE t; DROP TABLE t; ALTER TABLE staging RENAME TO t""",
        "ALTER TABLE t RENAME TO other; REINDEX TABLE other; ALTER TABLE other RENAME TO t",
        "ALTER TABLE t ALTER price TYPE numeric; ALTER TABLE t ALTER price TYPE integer",
    ],
    ids=["swapped", "renamed", "retyped"],
)
def test_nothing_is_proposed_after_a_change_that_leaves_the_table_as_it_was(
    history, declare, change
):
    history.start(model(declare()))
    history.sql(change)
    history.assert_matches(model(declare()))


def test_a_place_follows_both_of_its_columns(history):
    def homes(**options):
        place = {"kind": "geo", "columns": ("id", "price"), "cap": 50}
        return model(
            space({"place": place, "visits": {"kind": "count", "column": "id"}}), **options
        )

    history.start(homes())
    again = ["cdr_drop_space", "alter_column", "cdr_create_space"]
    assert history.migrate(homes(price=sa.Numeric)) == again
    history.undo(homes())


def test_an_index_of_the_users_own_is_still_compared(history):
    history.start(model(space(), weighted()))
    history.sql("CREATE INDEX cdr_space_1 ON t (price)")
    assert "drop_index(op.f('cdr_space_1')" in history.propose(model(space(), weighted()))[0]


@pytest.mark.parametrize("declare", [sketch, weighted])
def test_the_vector_column_is_renamed(history, declare):
    history.start(model(declare()))
    renamed = model(declare(name="v"), name="v")
    # Alembic takes a rename for a new column and a dropped one.
    assert {"add_column", "drop_column"} < set(history.migrate(renamed))
    history.undo(model(declare()))

    history.connection.execute(sa.text("DELETE FROM t"))
    history.start(model(declare()))
    history.run("op.alter_column('t', 'embedding', new_column_name='v')")
    assert history.migrate(renamed) == (["alter_column"] * 2 if declare is sketch else [])
    assert len(history.connection.execute(renamed.select()).all()) == len(ROWS)
    history.assert_searchable("v")
    history.run(history.downgrades.pop())
    history.run("op.alter_column('t', 'v', new_column_name='embedding')")
    history.assert_matches(model(declare()))


def test_a_field_keeps_its_name_when_its_column_is_renamed(history):
    history.start(model(space({"embedding": "l2"})))
    history.run("op.alter_column('t', 'embedding', new_column_name='v')")
    history.assert_matches(model(space({"embedding": {"kind": "l2", "column": "v"}}), name="v"))


def test_a_table_later_on_the_search_path(history):
    table = model(sketch(), space())
    history.start(table)
    history.sql("CREATE SCHEMA first; SET search_path = first, public, cdr")
    history.connection.dialect.default_schema_name = "first"
    assert steps(history.propose(table)[0]) == []
    upgrade, _ = history.propose(model(Sketch("embedding", M), space()))
    assert steps(upgrade) == ["cdr_drop_index"]
    history.run(upgrade)


def test_a_table_in_a_named_schema(history):
    history.sql('CREATE SCHEMA "Shop"')
    history.start(model(sketch(), space(), schema="Shop"))
    history.migrate(model(schema="Shop"))
    assert history.sql("TABLE cdr.spaces") == history.sql("TABLE cdr.attachments") == []


def test_the_indexes_of_partitions_are_left_alone(history):
    def partitioned():
        return model(sketch(), space(index=True), postgresql_partition_by="RANGE (id)")

    history.migrate(partitioned())
    history.sql("CREATE TABLE part PARTITION OF t DEFAULT")
    # Alembic takes a partition for a table that no model has, and would drop its indexes first.
    assert steps(history.propose(partitioned())[0]) == ["drop_table"]


# A revision as release 0.1.0 writes it, on a database without the schema.
OLD_UPGRADE = """op.cdr_install()
    op.create_table('t',
    sa.Column('id', sa.Integer(), nullable=False),
    sa.Column('embedding', pgvector.sqlalchemy.vector.VECTOR(dim=8), nullable=True),
    sa.Column('price', sa.Integer(), nullable=True),
    sa.PrimaryKeyConstraint('id')
    )
    op.cdr_create_matrix(name='m', dims=8, blocks=2, rows_per_block=1, seed=0)
    op.cdr_attach(table='t', column='embedding', matrix='m')
    op.cdr_create_index(table='t', column='embedding')"""
OLD_DOWNGRADE = """op.cdr_drop_index(table='t', column='embedding')
    op.cdr_detach(table='t', column='embedding', existing_matrix='m')
    op.cdr_drop_matrix(name='m')
    op.drop_table('t')
    op.cdr_uninstall()"""


def test_a_revision_of_the_first_release_runs_on_a_new_database(new_database):
    with engine_of(new_database()).connect() as connection:
        history = History(connection)
        history.run(OLD_UPGRADE)
        history.assert_matches(model(sketch()))
        history.run(OLD_DOWNGRADE)
        assert history.sql("SELECT to_regnamespace('cdr')") == [(None,)]


def test_a_database_of_format_1_is_upgraded(new_database):
    dsn = new_database()
    dump = gzip.decompress((ROOT / "tests/fixtures/format-1.sql.gz").read_bytes()).decode()
    run_program("psql", "-X", "-v", "ON_ERROR_STOP=1", dsn, input=dump)
    files = "SELECT pg_relation_filenode(indexrelid) FROM pg_index, pg_class c, pg_am a"
    files += " WHERE c.oid = indexrelid AND a.oid = relam AND amname = 'hnsw' ORDER BY 1"
    with engine_of(dsn).connect() as connection:
        history = History(connection)
        # A revision that was waiting to be applied runs before the upgrade too.
        history.run(OLD_UPGRADE.removeprefix("op.cdr_install()").strip())
        built = history.sql(files)

        only_t = {"include_name": lambda name, kind, _: kind != "table" or name == "t"}
        upgrade, downgrade = history.propose(model(sketch()), **only_t)
        assert (steps(upgrade), steps(downgrade)) == (["cdr_install"], [])
        upgrade, downgrade = history.propose(model(sketch(), space()), **only_t)
        assert steps(upgrade) == ["cdr_install", "cdr_create_space"]
        history.run(upgrade)
        assert history.sql("SELECT format FROM cdr._version") == [(scripts.format_version(),)]
        assert history.sql(files) == built
        history.run(downgrade)
        assert steps(history.propose(model(sketch()), **only_t)[0]) == []
        history.run(OLD_DOWNGRADE.removesuffix("op.cdr_uninstall()"))
