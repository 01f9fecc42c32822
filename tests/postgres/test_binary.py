import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal
from sqlalchemy import text

from app.postgres import binary


@given(arrays(np.float64, array_shapes(max_dims=2, max_side=4)))
def test_an_array_crosses_both_ways_bit_for_bit(service, values):
    with service.engine.connect() as db:
        db.execute(text("CREATE TEMP TABLE crossing (sent float8[])"))
        binary.copy_into(db, "crossing", ["sent"], [binary.arrays(values[None])])
        back = binary.read_array(db.scalar(text("SELECT array_send(sent) FROM crossing")))

    assert_array_equal(back.view(np.int64), values.view(np.int64), strict=True)


@pytest.mark.parametrize("literal", ["{}", "{1, NULL}"])
def test_an_array_without_all_its_numbers_is_refused(service, literal):
    ((packed,),) = service.sql("SELECT array_send(CAST(:literal AS float8[]))", literal=literal)

    with pytest.raises(ValueError, match="empty or holds a NULL"):
        binary.read_array(packed)


def test_copied_rows_hold_each_values_bytes(service):
    query = text("SELECT :name, n % 2, CAST(NULL AS bytea) FROM generate_series(1, :count) n")
    name = "O'Brien, 100% \\ Zoë"

    with service.engine.connect() as db:
        rows = binary.copy_rows(db, query, {"name": name, "count": 2})
        no_rows = binary.copy_rows(db, query, {"name": name, "count": 0})

    assert rows == [[name.encode(), b"\0\0\0\1", b""], [name.encode(), b"\0\0\0\0", b""]]
    assert no_rows == []
