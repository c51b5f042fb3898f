"""The kinds of field that `load --kind` takes, and the space that they define."""

import argparse
import re
from pathlib import Path
from typing import Any, NamedTuple

from cdr_pg import embedding
from cdr_pg.cli import spelling
from cdr_pg.cli.files.columns import LABEL_KINDS
from cdr_pg.cli.files.fields import Layout
from cdr_pg.cli.files.source import listed
from cdr_pg.errors import InvalidInputError
from cdr_pg.store.connection.session import _MAX_NAME_BYTES

SPACE = "alike"
_MEANING = "meaning"
# The first of each is the default.
_OF_NUMBERS = ("number", "log", "count")
_OF_VECTORS = ("l2", "cosine")
_ALL = (*_OF_NUMBERS, *_OF_VECTORS, *LABEL_KINDS)
_KIND = re.compile(rf"([^,]+)=(?:({'|'.join(_ALL)})|geo:([^,]+),([^,]+)|text:([^,]+))\s*(?:,|$)")
# The limit of cdr.create_space, checked here before any row is written.
MOST_FIELDS = 100
_TAKEN_NAMES = ("id", "metadata", SPACE, "tableoid", "xmin", "xmax", "cmin", "cmax", "ctid")


class Kind(NamedTuple):
    """How a field is compared, and the columns of the file that it reads."""

    field: str
    name: str
    columns: tuple[str, ...]
    language: str = ""

    @classmethod
    def declared(cls, field: str, spec: dict[str, Any]) -> "Kind":
        return cls(
            field, spec["kind"], tuple(spec.get("columns") or [field]), spec.get("language") or ""
        )

    def __str__(self) -> str:
        detail = ",".join(self.columns) if self.name == "geo" else self.language
        return f"{self.field}={self.name}" + f":{detail}" * bool(detail)


def parse(text: str) -> list[Kind]:
    if _KIND.sub("", text) or not text:
        raise argparse.ArgumentTypeError(
            f"write COLUMN=KIND, COLUMN=text:LANGUAGE or FIELD=geo:LATITUDE,LONGITUDE; "
            f"the kinds are {', '.join(_ALL)}"
        )
    found = [[part.strip() for part in parts] for parts in _KIND.findall(text)]
    return [
        Kind(field, "geo", (latitude, longitude))
        if latitude
        else Kind(field, name or "text", (field,), language)
        for field, name, latitude, longitude, language in found
    ]


def known_field(name: str, fields: dict[str, Any]) -> str:
    if (known := spelling.known_name(name, fields)) is None:
        raise InvalidInputError(f'there is no field "{name}"; there are {listed([*fields])}')
    return known


def definition(layout: Layout, options: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """The space for a file's columns. Without --scale, they keep the file's units."""
    found = {name: "number" if size == 1 else "l2" for name, size in layout.fields.items()}
    fields: dict[str, dict[str, Any]] = {
        name: {"kind": kind, "column": column_name(name, number)}
        for number, (name, kind) in enumerate((found | layout.labels).items(), start=1)
    }
    for kind in options.kinds:
        if kind.name == "geo":
            columns = [known_field(column, found) for column in kind.columns]
            _join(fields, kind.field, columns)
        elif kind.language:
            fields[known_field(kind.field, fields)]["language"] = kind.language
        elif kind.name not in LABEL_KINDS:
            name = known_field(kind.field, {n: found[n] for n in found if n in fields})
            allowed = _OF_NUMBERS if found[name] == "number" else _OF_VECTORS
            if kind.name not in allowed:
                raise InvalidInputError(
                    f'field "{name}" can be {" or ".join(allowed)}, but not {kind.name}'
                )
            fields[name]["kind"] = kind.name
    _add_meanings(fields, options)
    for name, cap in options.caps:
        fields[known_field(name, fields)]["cap"] = cap
    if len(fields) > MOST_FIELDS:
        raise InvalidInputError(
            f"there are {len(fields)} fields, but at most {MOST_FIELDS} can be scaled or have "
            "missing values; choose some with --columns"
        )
    return {name: spec | ({} if options.scale else {"scale": 1}) for name, spec in fields.items()}


def _add_meanings(fields: dict[str, dict[str, Any]], options: argparse.Namespace) -> None:
    """A field for each column of --embed. Its words count too only if --kind says so."""
    texts = list(dict.fromkeys(known_field(name, fields) for name in options.embed))
    asked = [*options.categories, *(kind.field for kind in options.kinds)]
    taken = {*fields, *(column for spec in fields.values() for column in spec.get("columns", ()))}
    for text in texts:
        field = _MEANING if len(texts) == 1 and _MEANING not in taken else f"{text}_{_MEANING}"
        if field in taken:
            raise InvalidInputError(f'--embed {text} makes a field "{field}", but the file has one')
        column, of = column_name(field, len(taken) + 1), fields[text]["column"]
        fields[field] = {"kind": "cosine", "column": column, "of": of, "model": model(options)}
        taken.add(field)
        if not spelling.known_name(text, asked):
            if of != text:
                raise InvalidInputError(f'a column called "{text}" also needs --kind {text}=text')
            del fields[text]


def model(options: argparse.Namespace) -> str:
    """A folder is stored by its whole path, since searches run elsewhere."""
    name: str = options.model or embedding.DEFAULT_MODEL
    return str(Path(name).expanduser().resolve()) if name.startswith((".", "~")) else name


def _join(fields: dict[str, dict[str, Any]], place: str, columns: list[str]) -> None:
    """Replaces the fields of a latitude and a longitude by one."""
    for column in columns:
        if fields.pop(column, None) != {"kind": "number", "column": column}:
            raise InvalidInputError(
                f'"{place}" needs two columns of numbers that no other --kind names, and that a '
                f'table can have under their own names; "{column}" is not one'
            )
    if place in fields:
        raise InvalidInputError(f'there is a field "{place}" already; give the place another name')
    fields[place] = {"kind": "geo", "columns": columns}


def column_name(field: str, number: int) -> str:
    fits = field not in _TAKEN_NAMES and len(field.encode()) <= _MAX_NAME_BYTES
    return field if fits else f"cdr_field_{number}"
