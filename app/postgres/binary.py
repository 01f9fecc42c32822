"""PostgreSQL's binary format, for bulk work.

Floats cross as their own eight bytes: exact, and many times quicker than as text.
"""

import io
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, TextClause

# One element of a float8 array: its length in bytes, and then its value.
ARRAY_ELEMENT = np.dtype([("bytes", ">i4"), ("value", ">f8")])

_FLOAT8_OID = 701
_COPY_START = b"PGCOPY\n\xff\r\n\0" + bytes(8)
_COPY_END = b"\xff\xff"


def copy_into(
    db: Connection, table: str, columns: Sequence[str], rows: Iterable[Iterable[bytes]]
) -> None:
    """Insert rows by binary COPY. Their values come from `text`, `integer` or `arrays`."""
    column_count = struct.pack(">h", len(columns))
    content = b"".join([_COPY_START, *(column_count + b"".join(row) for row in rows), _COPY_END])
    statement = f"COPY {table} ({', '.join(columns)}) FROM STDIN BINARY"
    with closing(db.connection.cursor()) as cursor:
        cursor.copy_expert(statement, io.BytesIO(content), 2**18)


def copy_rows(
    db: Connection, query: TextClause, parameters: Mapping[str, object]
) -> list[list[memoryview]]:
    """Run a query by binary COPY, and return each value of each row as bytes. A NULL has none.

    An ordinary result would carry a `bytea` as hexadecimal text, at twice the size.
    """
    received = io.BytesIO()
    with closing(db.connection.cursor()) as cursor:
        statement = cursor.mogrify(f"COPY ({query.compile(db)}) TO STDOUT BINARY", parameters)
        cursor.copy_expert(statement, received)
    content = received.getbuffer()
    position = len(_COPY_START)
    rows = []
    while position < len(content) - len(_COPY_END):
        (column_count,) = struct.unpack_from(">h", content, position)
        position += 2
        row = []
        for _ in range(column_count):
            (length,) = struct.unpack_from(">i", content, position)  # -1 for a NULL
            start = position + 4
            position = start + max(length, 0)
            row.append(content[start:position])
        rows.append(row)
    return rows


def text(value: str) -> bytes:
    """Encode a text value for `copy_into`."""
    encoded = value.encode()
    return struct.pack(">i", len(encoded)) + encoded


def integer(value: int) -> bytes:
    """Encode a four-byte integer for `copy_into`."""
    return struct.pack(">ii", 4, value)


def arrays(stack: NDArray[np.float64]) -> Iterator[bytes]:
    """Encode each entry along the stack's first axis as a float8 array for `copy_into`."""
    shape = stack.shape[1:]
    elements = np.empty(stack.shape, ARRAY_ELEMENT)
    elements["bytes"] = 8
    elements["value"] = stack
    header = struct.pack(">iii", len(shape), 0, _FLOAT8_OID)
    header += b"".join(struct.pack(">ii", length, 1) for length in shape)
    start = struct.pack(">i", len(header) + elements[0].nbytes) + header
    return (start + entry.tobytes() for entry in elements)


def read_array(packed: memoryview) -> NDArray[np.float64]:
    """Decode what `array_send` makes of a float8 array.

    An array that is empty or holds a NULL raises ValueError.
    """
    dimensions, has_null = struct.unpack_from(">ii", packed)
    if has_null or not dimensions:
        raise ValueError("the array is empty or holds a NULL")
    shape = struct.unpack_from(">" + "i4x" * dimensions, packed, 12)
    elements = np.frombuffer(packed, ARRAY_ELEMENT, offset=12 + 8 * dimensions)
    return elements["value"].astype(np.float64).reshape(shape)


def as_text(value: bytes) -> str:
    """Return bytes as a bytea literal, for a row that travels as JSON."""
    return f"\\x{value.hex()}"
