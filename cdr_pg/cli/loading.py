"""The `load` command."""

from argparse import Namespace
from collections.abc import Iterator, Sized
from dataclasses import replace

import numpy as np

from cdr_pg import embedding
from cdr_pg.cli import admin, changing, kinds, output, scaled, spelling, suggesting
from cdr_pg.cli.files import formats, keys
from cdr_pg.cli.files.fields import SHORT_DIMS, Layout
from cdr_pg.cli.files.reading import Batch, Contents
from cdr_pg.cli.files.sample import Sample
from cdr_pg.cli.files.source import Source, listed, shown
from cdr_pg.errors import ConflictError, InvalidInputError
from cdr_pg.sketch.matrix import Matrix
from cdr_pg.store.collections.collection import Collection
from cdr_pg.store.connection.session import check_name, quote
from cdr_pg.store.database import Database, connect
from cdr_pg.store.results import Progress

# With this share of the squared distance, a field leaves the others only ties to break.
_SWAMPING_SHARE = 0.9
_HAS_INDEX = "SELECT true FROM cdr.indexes WHERE table_name = $1::regclass LIMIT 1"


def load(options: Namespace) -> None:
    """Load a file into a collection, creating it if need be. It is all or nothing."""
    _check_options(options)
    if options.embed and options.replace:
        # A model may have to be fetched, and the old table should not be locked meanwhile.
        embedding.load(kinds.model(options))
    with formats.opened(options, output.note) as source, connect(options.db) as db:
        with db._session.transaction():
            count, shape, had_index = _load_rows(db, source, options)
        if had_index:
            output.note(f"The old table's index is gone; `cdr-pg index {options.name}` builds one.")
        output.note(f"Loaded {output.rows(count)} of {shape} into {options.name}.")
        if scaled.exists(db, options.name):
            table = scaled.ScaledTable.open(db, options.name)
            if table.embedded:
                admin.fill_vectors(db.space(options.name, kinds.SPACE))
            _note_findings(table)


def _check_options(options: Namespace) -> None:
    check_name("collection", options.name)
    if options.no_sketches and (options.compression is not None or options.sketches_only):
        raise InvalidInputError("--no-sketches contradicts --compression and --sketches-only")
    if options.model and not options.embed:
        raise InvalidInputError("--model needs --embed COLUMN")
    # Words have no unit that could be kept.
    options.scale |= bool(options.embed) or any(kind.name == "text" for kind in options.kinds)
    if (options.categories or options.kinds or options.caps or options.guess) and not options.scale:
        raise InvalidInputError("--categories, --kind, --cap and --guess need --scale")
    if (count := min(options.skip_first, options.skip_last)) < 0:
        raise InvalidInputError(f"--skip-first and --skip-last take a number of rows, not {count}")


def _load_rows(db: Database, source: Source, options: Namespace) -> tuple[int, str, bool]:
    """How many rows, of what shape, and whether an index went with the table that they replace."""
    is_collection = options.name in db.list_collections()
    is_space = scaled.exists(db, options.name)
    had_index = False
    if options.replace and (is_collection or is_space):
        had_index = db._session.value(_HAS_INDEX, quote(options.name))
        changing.remove(db, options.name)
        is_collection = is_space = False
    needs_space = is_space or options.scale or options.missing == "keep"
    if is_collection and needs_space:
        raise _contradiction(options, "--scale" if options.scale else "--missing keep")
    sample, options = suggesting.advise(source, options, is_new=not (is_collection or is_space))
    return *(_into_space if needs_space else _into_collection)(db, sample, options), had_index


def _into_space(db: Database, sample: Sample, options: Namespace) -> tuple[int, str]:
    if options.compression is not None or options.sketches_only:
        raise InvalidInputError(
            "a table with --scale or --missing keep has no sketches; "
            "leave out --compression and --sketches-only"
        )
    if scaled.exists(db, options.name):
        table = scaled.ScaledTable.open(db, options.name)
        _check_space(table, options)
        contents = _for_existing(sample, options, table.layout, table.id_type)
        # A load that was stopped while it embedded may be run again, also without ids.
        if (clash := _clash_of_ids(contents, options, table)) and not table.embedded:
            raise clash
        count = table.upsert(_with_progress(contents), only_again=clash)
    else:
        contents = Contents(sample, options, None, keys.TYPE_NAMES.get(options.id_type))
        layout = contents.layout
        if layout.dims and not layout.fields:
            output.note(
                'The vector is one field, "embedding", whose values keep their proportions.'
            )
            layout = replace(layout, fields={"embedding": layout.dims})
        fields = kinds.definition(layout, options)
        table = scaled.ScaledTable(db, options.name, contents.id_type, layout, fields)
        count = table.create(_with_progress(contents))
    return count, f"{len(table.fields)} field{'s' * (len(table.fields) != 1)}"


def _note_findings(table: scaled.ScaledTable) -> None:
    drift = table.drift()
    for field, unusable, _ in drift:
        if unusable:
            kind = table.fields[field]["kind"]
            output.note(
                f'Field "{field}" counts as missing in {output.rows(unusable)}, whose value its '
                f"kind, {kind}, cannot use."
                + f" --kind {field}=count takes 0, and --kind {field}=number any value."
                * (kind == "log")
            )
    if drifted := [field for field, _, needs_refit in drift if needs_refit]:
        output.note(
            f"The rows have outgrown what was measured of {listed(drifted)}; "
            f"`cdr-pg refit {table.name}` measures again."
        )
    for field, variants in table.variants():
        how = "letter case" if len({v.casefold() for v in variants}) == 1 else "how they are typed"
        output.note(
            f'Field "{field}" has values that differ only in {how}, such as '
            f"{listed([*map(shown, variants)])}; they count as different."
        )


def _check_space(table: scaled.ScaledTable, options: Namespace) -> None:
    if options.scale and not table.is_scaled:
        raise _contradiction(options, "--scale")
    stored = [kinds.Kind.declared(field, spec) for field, spec in table.fields.items()]
    stored += [kind._replace(language="") for kind in stored]
    models = {text: table.fields[field]["model"] for field, text in table.embedded.items()}
    for name in options.embed:
        if (text := spelling.known_name(name, models)) is None:
            raise _contradiction(options, f"--embed {name}")
        if options.model and kinds.model(options) != models[text]:
            raise _contradiction(options, "--model")
    for kind in [*(kinds.Kind(n, "category", (n,)) for n in options.categories), *options.kinds]:
        if str(kind).casefold() not in (str(known).casefold() for known in stored):
            raise _contradiction(options, f'the kind {kind.name} for "{kind.field}"')
    for name, cap in options.caps:
        if table.fields.get(spelling.known_name(name, table.fields) or "", {}).get("cap") != cap:
            raise _contradiction(options, f'the cap for "{name}"')


def _into_collection(db: Database, sample: Sample, options: Namespace) -> tuple[int, str]:
    is_new = options.name not in db.list_collections()
    if is_new:
        contents = Contents(sample, options, None, keys.TYPE_NAMES.get(options.id_type))
        items = _create(db, contents, options)
    else:
        items = db.collection(options.name)
        _check_definition(items, options)
        layout = Layout(items._shape.dims, items.fields)
        contents = _for_existing(sample, options, layout, items.id_type)
        if clash := _clash_of_ids(contents, options, items):
            raise clash

    def batches() -> Iterator[Batch]:
        for number, batch in enumerate(_with_progress(contents)):
            if is_new and number == 0:
                _note_swamping(contents.layout, batch)
            yield batch

    count = items.upsert_batches((b.ids, b.numbers, b.metadata) for b in batches())
    return count, f"{contents.layout.dims} dimensions"


def _with_progress(contents: Contents) -> Iterator[Batch]:
    with output.progress_bar() as progress:
        done = 0
        for batch in contents.batches():
            yield batch
            done += len(batch.ids)
            progress(Progress("loading", done, contents.rows))


def _for_existing(sample: Sample, options: Namespace, layout: Layout, id_type: type) -> Contents:
    if keys.TYPE_NAMES.get(options.id_type, id_type) is not id_type:
        raise _contradiction(options, f"--id-type {options.id_type}")
    return Contents(sample, options, layout, id_type)


def _clash_of_ids(contents: Contents, options: Namespace, table: Sized) -> ConflictError | None:
    if contents.has_ids or options.first_id is not None or not len(table):
        return None
    advice = f", or --id {contents.key} takes the file's row numbers" if contents.key else ""
    return ConflictError(
        f'{contents.file_name} has no ids, and collection "{options.name}" is not empty; '
        f"--first-id says where to start numbering, and 0 replaces rows from the start{advice}"
    )


def _contradiction(options: Namespace, option: str) -> ConflictError:
    return ConflictError(
        f'collection "{options.name}" already exists with another definition; '
        f"leave out {option}, or pass --replace to load it afresh"
    )


def _create(db: Database, contents: Contents, options: Namespace) -> Collection:
    dims, fields = contents.layout.dims, contents.layout.fields
    # No block may hold two fields, so many small fields leave nothing to compress.
    crowded = 2 * len(fields) >= dims
    compression = options.compression
    if compression is None:
        compression = 1 if dims <= SHORT_DIMS or crowded else 4
    elif crowded and compression != 1:
        raise InvalidInputError(
            f"{len(fields)} fields in {dims} dimensions cannot be compressed; "
            "leave --compression out"
        )
    return db.create_collection(
        options.name,
        dims,
        compression,
        fields or None,
        not options.sketches_only,
        sketches=not options.no_sketches,
        id_type=contents.id_type,
        sparse=contents.sparse,
    )


def _check_definition(items: Collection, options: Namespace) -> None:
    if options.sketches_only and items.keeps_originals:
        raise _contradiction(options, "--sketches-only")
    if options.no_sketches and items.sketched:
        raise _contradiction(options, "--no-sketches")
    if options.compression is not None:
        if not items.sketched:
            raise _contradiction(options, "--compression")
        matrix = items.matrix
        wanted = Matrix(
            matrix.dims,
            seed=matrix.seed,
            compression=options.compression,
            fields=matrix.fields or None,
        )
        if wanted.width != matrix.width:
            raise _contradiction(options, "--compression")


def _note_swamping(layout: Layout, batch: Batch) -> None:
    if len(layout.fields) < 2:
        return
    starts = np.cumsum([0, *layout.fields.values()])[:-1]
    variances = np.add.reduceat(batch.numbers.var(axis=0, dtype=np.float64), starts)
    if variances.max() > _SWAMPING_SHARE * variances.sum():
        name, share = list(layout.fields)[variances.argmax()], variances.max() / variances.sum()
        output.note(
            f'Field "{name}" makes up {int(100 * share)}% of the squared distance between rows, '
            "and swamps the others. Loading with --scale makes the fields comparable."
        )
