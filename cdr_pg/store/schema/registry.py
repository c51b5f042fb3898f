"""Reading and writing `cdr.matrices`."""

import json
from functools import lru_cache

from cdr_pg.errors import InvalidInputError, NotFoundError, SchemaError
from cdr_pg.sketch import generator
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.store.connection.session import Session, check_name, literal
from cdr_pg.store.connection.steps import Steps, read

SELECT_MATRICES = (
    "SELECT name, dims, blocks, rows_per_block, seed, fields::text, permute, lossless, generator,"
    " checksum FROM cdr.matrices"
)


def create_matrix_statement(matrix: Matrix) -> str:
    """The call that registers a matrix, with literal values so that it can go in a script."""
    if matrix.name is None:
        raise InvalidInputError("a matrix needs a name to be registered: pass name=…")
    arguments = matrix._arguments()
    if "fields" in arguments:
        arguments["fields"] = json.dumps(arguments["fields"])
    named = "".join(f", {key} => {literal(value)}" for key, value in arguments.items())
    return f"SELECT cdr.create_matrix({literal(check_name('matrix', matrix.name))}{named})"


def read_matrix(session: Session, name: str) -> Matrix:
    return session.run(find_matrix(name))


def find_matrix(name: str) -> Steps[Matrix]:
    rows = yield from read(f"{SELECT_MATRICES} WHERE name = $1", check_name("matrix", name))
    if not rows:
        raise NotFoundError(f'matrix "{name}" does not exist')
    return matrix_from_row(*rows[0])


# Every upsert reads its matrix again, and expanding a wide one takes a while.
@lru_cache(maxsize=8)
def matrix_from_row(
    name: str,
    dims: int,
    blocks: int,
    rows_per_block: int,
    seed: int,
    fields: str | None,
    permute: bool,
    lossless: bool,
    version: int,
    checksum: str,
) -> Matrix:
    matrix = Matrix(
        dims,
        None if lossless else blocks,
        rows_per_block,
        seed,
        compression=1 if lossless else None,
        fields=json.loads(fields) if fields else None,
        permute=permute,
        name=name,
    )
    if version != generator.VERSION or checksum != matrix.checksum:
        raise SchemaError(f'the checksum of matrix "{name}" does not match its definition')
    return matrix
