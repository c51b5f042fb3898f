"""Opening what `load` is given: a file, a compressed file, a pipe or a folder."""

import bz2
import gzip
import lzma
import shutil
import sys
import zipfile
import zlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cdr_pg.cli.files import arrays, delimited, documents, parquet, text, workbook
from cdr_pg.cli.files.source import File, Source
from cdr_pg.errors import InvalidInputError, NotFoundError

_DELIMITED = {"encoding", "delimiter", "quoting", "decimal", "header"}
# Each format's reader, and the options that apply to it.
READERS: dict[str, tuple[Callable[[File, Namespace], Source], set[str]]] = {
    **dict.fromkeys(["csv", "tsv", "txt", "vec"], (delimited.read, _DELIMITED)),
    **dict.fromkeys(["json", "jsonl", "ndjson"], (documents.read, {"encoding"})),
    "parquet": (parquet.read, set()),
    "xlsx": (workbook.read, {"sheet", "decimal", "header"}),
    "npy": (arrays.read_npy, set()),
    "npz": (arrays.read_npz, set()),
    **dict.fromkeys(["fvecs", "ivecs", "bvecs"], (arrays.read_vecs, set())),
}
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")


@contextmanager
def opened(options: Namespace, note: Callable[[str], None]) -> Iterator[Source]:
    """A load reads its input more than once, so pipes and archives are copied to disk first."""
    given: Path = options.file
    name = "standard input" if str(given) == "-" else str(given)
    with TemporaryDirectory(prefix="cdr-pg-") as folder:
        scratch = Path(folder)
        if given.is_dir():
            path, kind = given, "parquet"
        else:
            path = _unpacked(_on_disk(given, scratch), name, scratch)
            kind = options.file_format or _named_format(given) or _sniffed_format(path)
        reader, applicable = READERS[kind]
        for option in sorted({*_DELIMITED, "sheet"} - applicable):
            if getattr(options, option) is not None:
                note(f"--{option} does not apply to the format {kind}.")
        yield reader(File(path, name, kind, scratch, cache(note)), options)


def detected(file: Path) -> Namespace:
    """The options for `opened` that leave everything to be found out."""
    reading = [*_DELIMITED, "sheet", "file_format"]
    roles = ["id_column", "columns", "metadata", "categories", "scale", "missing"]
    return Namespace(**dict.fromkeys([*reading, *roles]), file=file)


def _on_disk(given: Path, scratch: Path) -> Path:
    if str(given) != "-":
        if not given.exists():
            raise NotFoundError(f"there is no file {given}")
        if given.is_file():
            return given
    with (scratch / "piped").open("wb") as copy:
        if str(given) == "-":
            shutil.copyfileobj(sys.stdin.buffer, copy)
        else:
            with given.open("rb") as pipe:
                shutil.copyfileobj(pipe, copy)
    return scratch / "piped"


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(8)


def _unpacked(path: Path, name: str, scratch: Path) -> Path:
    for mark, module in _COMPRESSED.items():
        if _start(path).startswith(mark):
            try:
                with module.open(path) as packed, (scratch / "unpacked").open("wb") as copy:
                    shutil.copyfileobj(packed, copy)
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise InvalidInputError(f"{name} cannot be decompressed: {error}") from None
            return scratch / "unpacked"
    return path


def _named_format(given: Path) -> str | None:
    """None for a name without an ending, such as that of a pipe."""
    if given.suffix.lower() in _COMPRESSED_SUFFIXES:
        given = given.with_suffix("")
    kind = given.suffix.lower().removeprefix(".")
    if kind and kind not in READERS:
        raise InvalidInputError(
            f"{given} must end in .{', .'.join(READERS)}; otherwise name its --format"
        )
    return kind or None


def _sniffed_format(path: Path) -> str:
    start = _start(path)
    if start.startswith(b"PAR1"):
        return "parquet"
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return "xlsx" if "xl/workbook.xml" in archive.namelist() else "npz"
    return "json" if text.beginning(path, None).lstrip().startswith(("{", "[")) else "txt"
