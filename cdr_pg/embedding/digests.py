"""The column beside an embedding that says which model and text each row's vector came from."""

import re
import zlib

# With the affixes, this is PostgreSQL's limit for a name.
_MOST_BYTES = 52


def digest_column(vector_column: str) -> str:
    name = vector_column.encode()
    if len(name) > _MOST_BYTES:
        name = name[: _MOST_BYTES - 8] + b"%08x" % zlib.crc32(name)
    return f"cdr_{name.decode(errors='ignore')}_digest"


def is_digest_column(name: str) -> bool:
    return re.fullmatch("cdr_.+_digest", name, re.DOTALL) is not None
