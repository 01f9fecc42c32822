"""PostgreSQL's binary format, for bulk work.

Floats cross as their own eight bytes: exact, and many times quicker than as text.
"""

import io
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

ARRAY_ELEMENT = np.dtype([("bytes", ">i4"), ("value", ">f8")])

_FLOAT8 = 701  # the type's number
_COPY_START, _COPY_END = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"


def copy_into(
    db: Connection, table: str, columns: Sequence[str], rows: Iterable[Iterable[bytes]]
) -> None:
    """Each row holds a value for each column, from the functions below."""
    width = struct.pack(">h", len(columns))
    content = b"".join([_COPY_START, *(width + b"".join(row) for row in rows), _COPY_END])
    statement = f"COPY {table} ({', '.join(columns)}) FROM STDIN BINARY"
    with closing(db.connection.cursor()) as cursor:
        cursor.copy_expert(statement, io.BytesIO(content), 2**18)


def text(value: str) -> bytes:
    encoded = value.encode()
    return struct.pack(">i", len(encoded)) + encoded


def integer(value: int) -> bytes:
    return struct.pack(">ii", 4, value)


def arrays(stack: NDArray[np.float64]) -> Iterator[bytes]:
    """One for each entry along the first axis."""
    shape = stack.shape[1:]
    elements = np.empty(stack.shape, ARRAY_ELEMENT)
    elements["bytes"], elements["value"] = 8, stack
    header = struct.pack(">iii", len(shape), 0, _FLOAT8)
    header += b"".join(struct.pack(">ii", length, 1) for length in shape)
    start = struct.pack(">i", len(header) + elements[0].nbytes) + header
    return (start + own.tobytes() for own in elements)


def read_array(packed: memoryview) -> NDArray[np.float64]:
    """What `array_send` makes of a float8 array. ValueError if it is empty or holds a NULL."""
    dimensions, has_null = struct.unpack_from(">ii", packed)
    if has_null or not dimensions:
        raise ValueError("the array is empty or holds a NULL")
    shape = struct.unpack_from(">" + "i4x" * dimensions, packed, 12)
    elements = np.frombuffer(packed, ARRAY_ELEMENT, offset=12 + 8 * dimensions)
    return elements["value"].astype(np.float64).reshape(shape)


def as_text(value: bytes) -> str:
    """A bytea, for a row that travels as JSON."""
    return f"\\x{value.hex()}"
