"""How a protocol's key is declared. All else that is done with keys reads these declarations."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, BaseModel, Field

from app.trial.fields import WHOLE

# Far beyond any real study, and near enough that no product of them overflows.
LARGE = 1e6
SMALL = 1e-6
MAX_DAYS = 730
MAX_WINDOW = 1_000
MAX_WEIGHTS = 128
MAX_FACTORS = 12
MOST_DAYS_AHEAD = 14

Topic = Literal["design", "messages", "learning"]  # in the order in which staff read of them


class Merge(NamedTuple):
    """How the value that an arm or a component gives a key combines with the one it inherits."""

    combine: Callable[[Any, Any], Any]  # from the inherited value and the overriding one
    meaning: str  # for the API's schema and the console's form
    written_as: Any = None  # the overriding value's type, where that is not the key's own
    since: int = 3  # the stored format from which the key can be overridden


REPLACES = Merge(lambda _inherited, override: override, "as for a study")
FOR_ITS_MODEL = REPLACES._replace(meaning="for this component's model", since=4)
ADDS_ENTRIES = Merge(lambda inherited, override: inherited | override, "beside the study's")
# The inherited limit stays in force, and `rules_for` adds the component's as a second one.
LIMITS_AS_WELL = Merge(
    lambda inherited, _override: inherited,
    "it counts only this component's points, and the study's holds as well",
)


@dataclass(frozen=True)
class Key:
    """All that is known of a key, beside its type and its default."""

    meaning: str  # for the manual's table and the API's schema
    topic: Topic | None = None  # None for a key within a table
    # What a protocol's value means, for staff. In a text, {} stands for the value.
    words: str | Callable[[Any], str | Iterable[str]] = ""
    # Whether the key has any effect in a protocol. If not, staff are not told of it.
    used: Callable[[Any], object] = lambda _protocol: True
    amendable: bool | str = False  # a text says how far, and `amendments` holds it to that
    amended_whole: bool = False  # otherwise a table keeps the keys that an amendment leaves out
    blinded: bool = True  # hidden from blinded staff
    # The stored format that added it. Older protocols lack it and get its default, so the default
    # must be what those studies did.
    since: int = 1
    # How an arm's or a component's value merges. With None, that overlay refuses the key.
    in_arm: Merge | None = None
    in_component: Merge | None = None
    # An overriding value, as part of the sentence about its arm or component.
    phrase: str | Callable[[Any], str] = ""
    stored_if_empty: bool = True  # if not, a protocol without it is written as if it did not exist


def key(default: Any, meaning: str, topic: Topic | None = None, **facts: Any) -> Any:
    """Declare a key: return a pydantic field that carries a `Key` with these facts.

    The default `...` makes the key required, and `dict` or `list` makes it empty.
    """
    declared = Key(meaning, topic, **facts)
    # Even `exclude_if=None` would replace one that the key's type has.
    leaving_out: dict[str, Any] = {} if declared.stored_if_empty else {"exclude_if": operator.not_}
    if default in (dict, list):
        field = Field(description=meaning, default_factory=default, **leaving_out)
    else:
        field = Field(description=meaning, default=default, **leaving_out)
    field.metadata.append(declared)
    return field


def keys_of(table: type[BaseModel]) -> dict[str, Key]:
    """Return the declarations of a table's keys, by name."""
    return {
        name: declaration
        for name, field in table.model_fields.items()
        for declaration in field.metadata
        if isinstance(declaration, Key)
    }


def nothing_required(schema: dict[str, Any]) -> None:
    """Mark every key as optional in a table's schema, since a design or a study fills them in."""
    del schema["required"]


class Needed:
    """A bound without which no rule could run. Stored protocols are held to these alone."""

    def __init__(self, **bounds: Any) -> None:
        self.field = Field(**bounds)


def _check_name(name: str) -> str:
    """Refuse a name that could be mistaken for a term, or that would not show as it is."""
    if not name.isprintable() or name != name.strip() or ":" in name or name == "intercept":
        raise ValueError("must be printable, with no ':' or outer space, and not 'intercept'")
    return name


Name = Annotated[str, Field(min_length=1, max_length=48), AfterValidator(_check_name)]
Number = Annotated[float, Field(ge=-LARGE, le=LARGE)]
NonNegative = Annotated[float, Field(ge=0, le=LARGE)]
Positive = Annotated[float, Field(ge=SMALL, le=LARGE), Needed(gt=0)]
Probability = Annotated[float, Field(ge=0, le=1), Needed(ge=0, le=1)]
Variance = Annotated[float, Field(ge=0, le=LARGE**2)]
Share = Annotated[float, Field(ge=0, le=LARGE), Needed(ge=0)]
Days = Annotated[int, Field(ge=1, le=MAX_DAYS), WHOLE, Needed(gt=0)]
