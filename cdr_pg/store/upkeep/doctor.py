"""Looking for what has gone wrong in a database. It only reads."""

from collections.abc import Iterator
from dataclasses import dataclass

from cdr_pg.errors import Error, SchemaError
from cdr_pg.store.connection.session import Session, literal
from cdr_pg.store.results import Finding
from cdr_pg.store.schema import installation, registry

_SAMPLE_ROWS = 2000
_COLUMNS = """
SELECT cdr._qualified(a.relation), coalesce(a.source, regexp_replace(a.re, '_re$', '')),
    quote_ident(a.source), quote_ident(a.re), a.filled, cdr._is_orphan(a), cdr._triggers_enabled(a),
    CASE WHEN a.source IS NOT NULL THEN cdr._stale_condition(a) END, a.matrix, v.is_move_target
FROM cdr._attachments a
JOIN cdr.attachments v ON (v.table_name, v.re_column) = (a.relation, a.re)
WHERE has_schema_privilege(cdr._schema_of(a.relation), 'USAGE')
    AND has_table_privilege(a.relation, 'SELECT')
ORDER BY 1, 2, a.number
"""


def examine(session: Session, thorough: bool) -> Iterator[Finding]:
    if installation.is_outdated(session):
        problem = "is out of date" if installation.installed(session) else "is not installed"
        yield Finding("schema cdr", problem, "cdr-pg install")
        return
    installation.require(session)
    yield from _matrices(session)
    for row in session.rows(_COLUMNS):
        column = _Column(session, *row)
        try:
            with session.transaction():
                yield from [*column.sketches(thorough), *column.index()]
        except Error as error:
            yield column.finding(
                f"could not be checked: {error}", "correct that, and run this again"
            )


def _matrices(session: Session) -> Iterator[Finding]:
    for name, intact in session.rows(
        "SELECT name, cdr._checksum(cdr._matrix(name)) = checksum"
        " FROM (SELECT name, checksum FROM cdr._matrices OFFSET 0) AS m ORDER BY name"
    ):
        try:
            registry.read_matrix(session, name)
        except (SchemaError, ValueError):
            intact = False
        if not intact:
            yield Finding(
                f'matrix "{name}"',
                "its checksum does not match its definition or its entries",
                "restore cdr._matrices from a backup, or move its columns to a new matrix",
            )


@dataclass(frozen=True)
class _Column:
    session: Session
    table: str
    column: str
    source: str | None
    re: str
    filled: bool
    orphan: bool
    triggers_enabled: bool
    stale_condition: str | None
    matrix: str
    is_move_target: bool

    def finding(self, problem: str, remedy: str) -> Finding:
        """{} in the remedy stands for the table and column arguments."""
        arguments = f"{literal(self.table)}, {literal(self.column)}"
        return Finding(f"{self.table}.{self.column}", problem, remedy.replace("{}", arguments, 1))

    def sketches(self, thorough: bool) -> Iterator[Finding]:
        if self.orphan:
            yield self.finding(
                "no trigger keeps its sketches current",
                f"SELECT cdr.attach({{}}, {literal(self.matrix)});",
            )
        if self.is_move_target:
            yield self.finding(
                f'its move to matrix "{self.matrix}" is unfinished',
                "CALL cdr.backfill({}); then cdr.create_index and cdr.finish_move. "
                "Or give up with cdr.cancel_move",
            )
        if self.source is None or self.is_move_target:
            return
        if not self.triggers_enabled:
            enable = self.session.value(
                "SELECT string_agg("
                " format('ALTER TABLE %s ENABLE TRIGGER %I;', $1::text, tgname), ' ')"
                " FROM pg_trigger WHERE tgrelid = $1::regclass AND tgname ^@ 'zz_cdr_'",
                self.table,
            )
            yield Finding(f"{self.table}.{self.column}", "a sketch trigger is disabled", enable)
        missing = self._count(f"{self.table} WHERE {self.source} IS NOT NULL AND {self.re} IS NULL")
        if missing or not self.filled:
            problem = f"{missing} rows have no sketch" if missing else "its backfill is unfinished"
            yield self.finding(problem, "CALL cdr.backfill({});")
        rows = f"SELECT * FROM {self.table} WHERE {self.re} IS NOT NULL"
        if not thorough:
            rows += f" ORDER BY random() LIMIT {_SAMPLE_ROWS}"
        if stale := self._count(f"({rows}) AS checked WHERE {self.stale_condition}"):
            yield self.finding(
                f"{stale} of the sketches checked are stale",
                "CALL cdr.backfill({}, recheck => true);",
            )

    def index(self) -> Iterator[Finding]:
        if self.orphan or self.is_move_target:
            return
        indexes = self.session.rows(
            "SELECT valid, substring(calibration FROM 'measured on (\\d+) rows')::bigint"
            " FROM cdr.indexes WHERE table_name = $1::regclass AND column_name = $2",
            *(self.table, self.column),
        )
        if not all(valid for valid, _ in indexes):
            yield self.finding("an index build was interrupted", "SELECT cdr.create_index({});")
        for measured_on in [rows for valid, rows in indexes if valid][:1]:
            [(spread, shift, rebuild)] = self.session.rows(
                "SELECT * FROM cdr.index_drift($1::regclass, $2)", self.table, self.column
            )
            if rebuild:
                yield self.finding(
                    f"the index's constants no longer fit: the data is {spread:.3g} times as "
                    f"spread out, and its centre has moved by {shift:.3g} standard deviations",
                    "SELECT cdr.create_index({}, rebuild => true);",
                )
            elif self._count(self.table) > max(10_000, 4 * (measured_on or 0)):
                yield self.finding(
                    "the table has outgrown the index's calibration", "SELECT cdr.calibrate({});"
                )

    def _count(self, rows: str) -> int:
        return int(self.session.value(f"SELECT count(*) FROM {rows}"))
