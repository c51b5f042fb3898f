"""`cdr-pg demo`: cars by their columns, software weaknesses by words, and digits by pixels."""

import shlex
import shutil
import sys
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

from cdr_pg.cli.demo import cars, digits, weaknesses
from cdr_pg.errors import Error
from cdr_pg.store.connection.target import as_folder
from cdr_pg.store.database import connect

DEFAULT_FOLDER = "cdr-pg-demo"


def run(options: Namespace) -> None:
    """Search cars, texts and handwritten digits, and keep them for `explore`."""
    if not all(map(find_spec, ["cwe2", "mlxtend", "matplotlib"])):
        raise Error("the demo needs cdr-pg's `demo` extra")
    with connect(options.db) as db:
        cars.show(db)
        weaknesses.show(db)
        digits.show(db, options.picture)
    # A DSN may hold a password.
    place = "DSN" if as_folder(options.db) is None else shlex.quote(options.db)
    print(
        "\nThe tables are still there. To move the weights or mark rows yourself, in a browser:\n"
    )
    for table in (cars.TABLE, weaknesses.TABLE, digits.TABLE):
        print(f"    {_program()} explore --db {place} {table}")


def _program() -> str:
    """`make demo` runs the command from a virtual environment that is not on the PATH."""
    called = Path(sys.argv[0])
    if called.name != "cdr-pg":
        return f"{shlex.quote(sys.executable)} -m cdr_pg"
    return "cdr-pg" if shutil.which("cdr-pg") == str(called) else shlex.quote(str(called))
