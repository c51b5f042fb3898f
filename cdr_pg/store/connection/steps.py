"""Reading from the database without doing I/O, so that one piece of code serves sync and async.

A job is a generator. It yields what it wants read, is sent the rows or thrown the error, and
returns its result. `Session.run` and `AsyncSession.run` drive it.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

from psycopg.rows import TupleRow

from cdr_pg.errors import Error

Result = TypeVar("Result")


class Statement(NamedTuple):
    """`binary` asks for the rows in PostgreSQL's binary format.

    `repeats` says that it is worth preparing, and that no ALTER can change its result's types.
    """

    text: str
    params: Sequence[Any] = ()
    binary: bool = False
    repeats: bool = False


# A step's statements are sent together. They change nothing, and so may be sent a second time.
Steps: TypeAlias = Generator[Sequence[Statement], list[list[TupleRow]], Result]
# The rows of each statement of the last step, or its error. Before the first step there is neither.
Outcome: TypeAlias = list[list[TupleRow]] | Error | None


def advance(job: Steps[Any], outcome: Outcome) -> Sequence[Statement] | StopIteration:
    """The next step. The end is returned, since a future cannot raise StopIteration."""
    try:
        if outcome is None:
            return next(job)
        return job.throw(outcome) if isinstance(outcome, Error) else job.send(outcome)
    except StopIteration as finished:
        return finished


def read(text: str, *params: Any, binary: bool = False) -> Steps[list[TupleRow]]:
    [rows] = yield [Statement(text, params, binary)]
    return rows
