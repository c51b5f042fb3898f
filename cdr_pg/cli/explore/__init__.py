"""`cdr-pg explore`: one local page on which to choose weights by eye."""

from argparse import Namespace
from contextlib import suppress

from cdr_pg.cli import opening, output
from cdr_pg.cli.explore.explorer import Explorer
from cdr_pg.cli.explore.server import PageServer
from cdr_pg.store.connection.target import as_folder


def run(options: Namespace) -> None:
    """Serve a page with a slider for each field, and watch a row's neighbours change."""
    with opening.existing_database(options) as db:
        explorer = Explorer(opening.target(db, options), as_folder(options.db), options.title)
        with PageServer(explorer, options.port) as server:
            print(server.url, flush=True)
            output.note("Open that address in a browser on this machine. Ctrl-C stops the page.")
            with suppress(KeyboardInterrupt):
                server.serve_forever()
