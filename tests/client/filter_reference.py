"""What a filter means, in plain Python. It shares no code with the product."""

import operator
from datetime import date, datetime
from decimal import Decimal

ORDERINGS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def meets(row, filter, json_columns):
    """`row` has each column's value. A NULL is None, but a NULL of a JSON column is left out."""

    def entry(name, test):
        if name in ("$and", "$or"):
            parts = (meets(row, part, json_columns) for part in test)
            return all(parts) if name == "$and" else any(parts)
        if name in row and name not in json_columns:
            return all(on_column(row[name], *pair) for pair in as_operators(test))
        return all(
            on_json(found_in(row, path, json_columns), *pair) for path, pair in flat([name], test)
        )

    return all(entry(*item) for item in filter.items())


def as_operators(test):
    return test.items() if isinstance(test, dict) else [(None, test)]


def flat(path, test):
    """Each path through nested dicts, with the operator and the value at its end."""
    if not isinstance(test, dict) or not test:
        yield path, (None, test)
        return
    for key, inner in test.items():
        yield from [(path, (key, inner))] if key.startswith("$") else flat([*path, key], inner)


def on_column(value, name, wanted):
    if name in ("$ne", "$nin"):
        return not on_column(value, "$eq" if name == "$ne" else "$in", wanted)
    if name == "$in":
        return any(on_column(value, "$eq", option) for option in wanted)
    if name == "$exists":
        return (value is not None) == wanted
    if value is None or wanted is None:
        return value is wanted
    if isinstance(value, list):
        if not isinstance(wanted, list):
            return wanted in value
        return value == wanted if name else all(w is not None and w in value for w in wanted)
    return ORDERINGS.get(name, operator.eq)(comparable(value), comparable(wanted))


def comparable(value):
    """A day is its midnight, and a float the digits that it is written with."""
    if type(value) is date:
        return datetime(value.year, value.month, value.day)
    return Decimal(str(value)) if type(value) is float else value


def found_in(row, path, json_columns):
    """The values at a path. Keys as they are written come first, then keys cut at their dots."""

    def readings(column, keys, is_dotted):
        start = [row[column]] if column in row else []
        parts = ".".join(keys).split(".") if keys else []
        found = [follow(start, keys), follow(start, parts)]
        numbered = [n for n, part in enumerate(parts, start=1) if part.isdigit()]
        if numbered and (is_dotted or parts != keys):
            found.append(follow(by_position(start, parts[: numbered[-1]]), parts[numbered[-1] :]))
        return found

    name, *keys = path
    head, _, rest = name.partition(".")
    if name in json_columns:
        options = readings(name, keys, False)
    else:
        options = readings("metadata", path, False)
        if head in json_columns:
            options[1:1] = readings(head, [rest, *keys], True)
    return next(filter(None, options), [])


def items_of(values):
    return [item for value in values if isinstance(value, list) for item in value]


def follow(values, keys):
    for key in keys:
        values = [v[key] for v in values + items_of(values) if isinstance(v, dict) and key in v]
    return values


def by_position(values, keys):
    for key in keys:
        lists = [v for v in values if isinstance(v, list) and key.isdigit()]
        values = [v[key] for v in values if isinstance(v, dict) and key in v]
        values += [v[int(key)] for v in lists if int(key) < len(v)]
    return values


def on_json(found, name, wanted):
    if name in ("$ne", "$nin"):
        return not on_json(found, "$eq" if name == "$ne" else "$in", wanted)
    if name == "$in":
        return any(on_json(found, "$eq", option) for option in wanted)
    if name == "$exists":
        return bool(found) == wanted
    if isinstance(wanted, list | dict):
        return any((equal if name else contains)(value, wanted) for value in found)
    if name and wanted is None and not found:
        return True
    compare = ORDERINGS.get(name, operator.eq)
    return any(kind(v) is kind(wanted) and compare(v, wanted) for v in found + items_of(found))


def kind(value):
    return float if type(value) is int else type(value)


def equal(value, wanted):
    if kind(value) is not kind(wanted):
        return False
    if isinstance(value, list):
        return len(value) == len(wanted) and all(map(equal, value, wanted))
    if isinstance(value, dict):
        return value.keys() == wanted.keys() and all(equal(value[k], wanted[k]) for k in value)
    return value == wanted


def contains(value, wanted):
    if kind(value) is not kind(wanted):
        return False
    if isinstance(value, list):
        return all(any(contains(item, part) for item in value) for part in wanted)
    if isinstance(value, dict):
        return all(key in value and contains(value[key], wanted[key]) for key in wanted)
    return value == wanted
