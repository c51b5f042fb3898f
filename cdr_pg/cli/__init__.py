"""The `cdr-pg` command."""

import os
import sys
import warnings
from collections.abc import Sequence

from cdr_pg.cli import output
from cdr_pg.cli.parser import build_parser
from cdr_pg.errors import Error

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit codes: 0 success, 1 failure, 2 wrong usage, 3 doctor found problems, 130 interrupted."""
    output.allow_any_letter()
    options = build_parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: output.note(str(message))
            code: int = options.run(options) or 0
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (Error, OSError, UnicodeEncodeError) as error:
        print(f"cdr-pg: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("cdr-pg: interrupted", file=sys.stderr)
        return 130
    return code
