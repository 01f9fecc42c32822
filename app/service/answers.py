"""What use cases answer. A field that is not named in an answer never leaves the service."""

from collections.abc import Mapping
from typing import Self

from pydantic import BaseModel


class Answer(BaseModel, from_attributes=True):
    @classmethod
    def of(cls, record: object, **more: object) -> Self:
        """From those of the record's fields that it names."""
        return cls.model_validate(
            {**(record if isinstance(record, Mapping) else vars(record)), **more}
        )
