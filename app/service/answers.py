"""The base class of all that use cases return to a caller.

A field that is not named in an answer never leaves the service.
"""

from collections.abc import Mapping
from typing import Self

from pydantic import BaseModel


class Answer(BaseModel, from_attributes=True):
    """A response body, which takes from a record only the fields that it declares."""

    @classmethod
    def of(cls, record: object, **extra_fields: object) -> Self:
        """Build the answer from a mapping's or an object's fields, updated by `extra_fields`."""
        fields = record if isinstance(record, Mapping) else vars(record)
        return cls.model_validate({**fields, **extra_fields})
