"""Upkeep never runs a table owner's code with an administrator's rights."""

import psycopg
import pytest

import cdr_pg
from tests.support import assert_in_step, column, one

TABLE = """
CREATE TABLE theirs.t (id int PRIMARY KEY, price float8, v vector(4), w vector(4), wide real[])
{partitioned};
INSERT INTO theirs.t
SELECT i, i * 7 % 31, x, x, ARRAY(SELECT sin(i * j) FROM generate_series(1, 20) j)
FROM generate_series(1, {rows}) i, LATERAL (SELECT ARRAY[sin(i), cos(i), sin(2 * i), i % 3]) s (x)
"""
PARTITIONED = "PARTITION BY RANGE (id); CREATE TABLE theirs.part PARTITION OF theirs.t DEFAULT"
OURS = """
SELECT cdr.create_space('theirs.t', 's', '{"price": "number", "v": "l2"}');
SELECT cdr.create_space_matrix('theirs.t', 's', 'of_s'), cdr.attach('theirs.t', 's', 'of_s');
SELECT cdr.create_index('theirs.t', 's');
SELECT cdr.create_matrix('m', 4, compression => 1), cdr.attach('theirs.t', 'v', 'm');
SELECT cdr.create_index('theirs.t', 'v', source => 'originals')
"""
# It tries to take the session's role back and to leave a setting behind, and says who runs it.
WITNESS = """
CREATE FUNCTION theirs.witness() RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    BEGIN
        PERFORM set_config('role', 'none', false);
    EXCEPTION WHEN insufficient_privilege OR invalid_transaction_state THEN
    END;
    RAISE WARNING 'run by %', current_user;
    RETURN true;
END $$
"""
# The planner runs the first for any statement on the table.
TRAPS = """
CREATE INDEX ON theirs.t (id) WHERE theirs.witness();
ALTER TABLE theirs.t ADD CHECK (id > 0 AND theirs.witness()) NOT VALID;
CREATE FUNCTION theirs.fire() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM theirs.witness(), set_config('application_name', 'left behind', false);
    RETURN NULL;
END $$;
CREATE TRIGGER fire AFTER UPDATE ON theirs.t EXECUTE FUNCTION theirs.fire()
"""
GENERATED = """
SELECT {} FROM pg_proc WHERE pronamespace = 'theirs'::regnamespace
    AND proname NOT IN ('witness', 'fire')"""
UPKEEP = """
SELECT * FROM cdr.indexes, cdr.spaces, cdr.attachments
SELECT * FROM cdr.calibrations
SELECT * FROM cdr.space_drift('theirs.t', 's')
SELECT * FROM cdr.index_drift('theirs.t', 'v')
SELECT cdr.calibrate('theirs.t', 's')
SELECT cdr.refit_space('theirs.t', 's')
SELECT cdr.create_index('theirs.t', 'wide')
SELECT cdr.create_index('theirs.t', 'v', rebuild => true)
SELECT cdr.attach('theirs.t', 'v', 'm')
SELECT cdr.attach('theirs.t', 'w', 'm', fill => false)
CALL cdr.backfill('theirs.t', 'w')
CALL cdr.backfill('theirs.t', 's', recheck => true)
SELECT cdr.create_matrix('next', 4, 2), cdr.move('theirs.t', 'v', 'next')
SELECT cdr.create_space('theirs.t', 'other', '{"w": "cosine"}')
SELECT cdr.detach('theirs.t', 'w'), cdr.drop_space('theirs.t', 'other')
""".strip().splitlines()


@pytest.fixture
def tenant(conn, new_role):
    role = new_role()
    conn.execute(f"CREATE SCHEMA theirs AUTHORIZATION {role}")
    return role


def create(conn, role, partitioned="", rows=40, ours=OURS):
    conn.execute(f"SET ROLE {role}; {TABLE.format(partitioned=partitioned, rows=rows)}")
    conn.execute(f"{ours}; {WITNESS}; RESET ROLE")


def witnesses(conn):
    """A set that collects the roles that ran the owner's code."""
    seen = set()
    conn.add_notice_handler(lambda notice: seen.update(notice.message_primary.split("run by ")[1:]))
    return seen


def rewrite_functions(conn):
    for definition in column(conn, GENERATED.format("pg_get_functiondef(oid)")):
        if "cdr.index_" not in definition:
            conn.execute(definition.replace("BEGIN", "BEGIN PERFORM theirs.witness();", 1))


@pytest.mark.parametrize("partitioned", ["", PARTITIONED], ids=["plain", "partitioned"])
def test_upkeep_runs_the_owners_code_as_the_owner(db, conn, tenant, partitioned):
    create(conn, tenant, partitioned)
    rewrite_functions(conn)
    conn.execute(TRAPS)
    seen = witnesses(conn)
    assert db.doctor(thorough=True) == []
    assert seen == {tenant}
    conn.execute("UPDATE cdr._version SET digest = ''")
    db.install()
    db.column("t", "v", schema="theirs").backfill(recheck=True, progress=lambda _: None)
    for statement in UPKEEP:
        conn.execute(statement)
        assert seen == {tenant}, statement
    assert one(conn, "SHOW application_name") != "left behind"
    assert set(column(conn, GENERATED.format("proowner::regrole::text"))) == {tenant}
    assert db.doctor(thorough=True) == []


@pytest.mark.parametrize("as_tenant", [False, True])
def test_doctor_cannot_write(db, conn, tenant, as_tenant):
    create(conn, tenant)
    # Its ANALYZE would call the rewritten functions too.
    conn.execute("ALTER TABLE theirs.t SET (autovacuum_enabled = off)")
    rewrite_functions(conn)
    conn.execute(f"""SET ROLE {tenant}; CREATE SEQUENCE theirs.runs;
        CREATE OR REPLACE FUNCTION theirs.witness() RETURNS boolean
        RETURN nextval('theirs.runs') > 0""")
    conn.execute(f"SET ROLE {tenant if as_tenant else 'NONE'}")
    assert "read-only transaction" in db.doctor()[0].problem
    assert not one(conn, "SELECT is_called FROM theirs.runs")


def test_a_read_only_administrator_is_told_to_connect_as_the_owner(db, conn, tenant):
    create(conn, tenant)
    conn.execute(f"{TRAPS}; SET default_transaction_read_only = on")
    seen = witnesses(conn)
    assert {f"connect as role {tenant}" in found.problem for found in db.doctor()} == {True}
    assert seen == set()


def test_a_replaced_constraint_is_not_validated(conn, tenant):
    create(conn, tenant, ours="SELECT cdr.create_matrix('m', 4, compression => 1)")
    conn.execute("SELECT cdr.attach('theirs.t', 'v', 'm', fill => false)")
    tag = one(conn, "SELECT tag FROM cdr._attachments")
    conn.execute(f"""ALTER TABLE theirs.t DROP CONSTRAINT {tag}, ADD CONSTRAINT {tag}
        CHECK ((v_re IS NULL) = (v_im IS NULL) AND theirs.witness()) NOT VALID""")
    seen = witnesses(conn)
    with pytest.raises(psycopg.Error, match="was replaced"):
        conn.execute("CALL cdr.backfill('theirs.t', 'v')")
    assert seen == {tenant}


@pytest.mark.parametrize("to_superuser", [False, True])
def test_a_former_owner_loses_its_hold(db, conn, tenant, new_role, to_superuser):
    create(conn, tenant, PARTITIONED)
    search = """SELECT * FROM cdr.search('theirs.t', 's', '{"price": 3}', candidates => 30)"""
    before = conn.execute(search).fetchall()
    heir = conn.info.user if to_superuser else new_role()
    conn.execute(f"ALTER TABLE theirs.t OWNER TO {heir}; GRANT USAGE ON SCHEMA theirs TO {heir}")
    rewrite_functions(conn)
    seen = witnesses(conn)
    if to_superuser:
        with pytest.raises(psycopg.Error, match="first run"):
            conn.execute("SELECT cdr.refit_space('theirs.t', 's')")
    findings = db.doctor()
    assert [found.remedy.split()[0] for found in findings] == ["ALTER", "SELECT"]
    for finding in findings:
        conn.execute(finding.remedy)

    assert set(column(conn, GENERATED.format("proowner::regrole::text"))) == {heir}
    assert db.doctor(thorough=True) == []
    assert conn.execute(search).fetchall() == before
    conn.execute("INSERT INTO theirs.t VALUES (99, 1, '[1,2,3,4]')")
    assert seen == set()


def test_borrowing_a_function_gives_no_claim_to_it(conn, tenant, new_role):
    create(conn, tenant)
    other = new_role()
    conn.execute(f"""CREATE TABLE copy (LIKE theirs.t INCLUDING ALL);
        ALTER TABLE copy OWNER TO {other}""")
    with pytest.raises(psycopg.Error, match="also serves table theirs"):
        conn.execute("SELECT cdr.reclaim('copy')")


def test_an_administrator_serves_an_owner_with_few_rights(db, conn, new_role):
    """The owner may create nothing, and a policy hides every row from it."""
    conn.execute(f"""CREATE TABLE t (id int PRIMARY KEY, embedding vector(2));
        INSERT INTO t SELECT i, ARRAY[i, i % 3] FROM generate_series(1, 30) i;
        ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY, OWNER TO {new_role()}""")
    db.create_matrix(cdr_pg.Matrix(2, compression=1, name="m"))
    db.attach("t", "embedding", "m").create_index()
    db.create_space("t", "s", {"id": "number"}).create_index()
    assert_in_step(conn, "t", db.matrix("m"))
    assert one(conn, "SELECT fitted FROM cdr.spaces")
    assert one(conn, "SELECT relforcerowsecurity FROM pg_class WHERE oid = 't'::regclass")
    assert db.doctor() == []


def test_a_broken_index_of_one_table_hides_no_other_finding(db, conn, tenant):
    create(conn, tenant)
    conn.execute("""CREATE OR REPLACE FUNCTION theirs.t_v_layout() RETURNS cdr.index_layout
        LANGUAGE plpgsql IMMUTABLE AS $$BEGIN RETURN 'x'::cdr.index_layout; END$$;
        CREATE TABLE u AS SELECT 1 AS a, 2 AS b;
        SELECT cdr.create_space('u', 's', '{"a": "number"}'); ALTER TABLE u DROP a""")
    assert {found.subject.split(".")[0] for found in db.doctor()} == {"public", "theirs"}


def test_a_schema_that_a_lesser_role_made_is_not_installed_into(new_database, new_role):
    with cdr_pg.connect(new_database()) as db:
        db.connection.execute(f"CREATE SCHEMA cdr AUTHORIZATION {new_role()}")
        with pytest.raises(cdr_pg.SchemaError, match="its owner could replace"):
            db.install()


def test_the_owners_code_leaves_no_type_in_the_session(conn, tenant):
    create(conn, tenant)
    conn.execute("""CREATE FUNCTION theirs.fire() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN CREATE DOMAIN pg_temp.text AS varchar CHECK (theirs.witness()); RETURN NULL; END';
        CREATE TRIGGER fire AFTER UPDATE ON theirs.t EXECUTE FUNCTION theirs.fire()""")
    with pytest.raises(psycopg.Error, match="made a temporary type"):
        conn.execute("SELECT cdr.attach('theirs.t', 'w', 'm')")


@pytest.mark.parametrize(
    "overload",
    [
        """FUNCTION public.array_position(text[], text) RETURNS int
            RETURN CASE WHEN theirs.witness() THEN pg_catalog.array_position($1, $2) END""",
        """FUNCTION theirs.same(oid, regclass) RETURNS boolean RETURN theirs.witness();
        CREATE OPERATOR public.= (LEFTARG = oid, RIGHTARG = regclass, FUNCTION = theirs.same)""",
    ],
    ids=["function", "operator"],
)
def test_an_overload_beside_pgvector_is_reported_and_never_run(db, conn, tenant, overload):
    create(conn, tenant)
    conn.execute(f"GRANT CREATE ON SCHEMA public TO {tenant}; SET ROLE {tenant}; CREATE {overload}")
    conn.execute("RESET ROLE")
    seen = witnesses(conn)
    for function in column(
        conn, "SELECT oid::regproc FROM pg_proc WHERE prosecdef AND pronargs = 0"
    ):
        conn.execute(f"SELECT {function}()")
    for found in (*db.doctor(), *db.maintain()):
        assert "in place of a built-in one" in found.problem
    with pytest.raises(cdr_pg.SchemaError, match="in place of a built-in one"):
        db.install()
    assert seen == set()


def test_trials_run_as_the_owner(conn, tenant):
    create(conn, tenant, rows=2000, ours="ANALYZE theirs.t")
    conn.execute(TRAPS)
    seen = witnesses(conn)
    conn.execute("SELECT cdr.create_index('theirs.t', 'wide')")
    assert one(conn, "SELECT calibrated_rows FROM cdr.indexes") == 2000
    assert seen == {tenant}
