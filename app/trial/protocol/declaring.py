"""How a protocol's key is declared. All else that is done with keys reads these declarations."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, Field

from app.trial.fields import WHOLE

# Far beyond any real study, and near enough that no product of them overflows.
LARGE, SMALL = 1e6, 1e-6
MAX_DAYS, MAX_WINDOW, MAX_WEIGHTS, MAX_FACTORS = 730, 1_000, 128, 12
MOST_DAYS_AHEAD = 14

Topic = Literal["design", "messages", "learning"]  # in the order in which people read of them


@dataclass(frozen=True)
class Key:
    meaning: str  # for the manual's table and the API's
    topic: Topic | None = None  # None within a table
    # For staff: what this protocol's value means. In a text, {} stands for the value.
    words: str | Callable[[Any], str | Iterable[str]] = ""
    used: Callable[[Any], object] = lambda _protocol: True  # or else staff are not told of it
    amendable: bool | str = False  # a text says how far, and `amendments` holds it to that
    amended_whole: bool = False  # otherwise a table keeps the keys that an amendment leaves out
    blinded: bool = True
    # The stored format that added it. Older protocols lack it and get its default, so the default
    # must be what those studies did.
    since: int = 1


def key(default: Any, meaning: str, topic: Topic | None = None, **facts: Any) -> Any:
    """A field with its `Key`. The default `...` makes it required, and `dict` or `list` empty."""
    given: Any = {"default_factory": default} if default in (dict, list) else {"default": default}
    field = Field(description=meaning, **given)
    field.metadata.append(Key(meaning, topic, **facts))
    return field


def keys_of(kind: type[BaseModel]) -> dict[str, Key]:
    fields = kind.model_fields.items()
    return {name: one for name, field in fields for one in field.metadata if isinstance(one, Key)}


def nothing_required(schema: dict[str, Any]) -> None:
    """For the API's schema of a table whose required keys a design or a study can fill in."""
    del schema["required"]


class Needed:
    """A bound without which no rule could run. Stored protocols are held to these alone."""

    def __init__(self, **bounds: Any) -> None:
        self.field = Field(**bounds)


def _plain_name(name: str) -> str:
    if not name.isprintable() or name != name.strip() or ":" in name or name == "intercept":
        raise ValueError("must be printable, with no ':' or outer space, and not 'intercept'")
    return name


Name = Annotated[str, Field(min_length=1, max_length=48), AfterValidator(_plain_name)]
Number = Annotated[float, Field(ge=-LARGE, le=LARGE)]
NonNegative = Annotated[float, Field(ge=0, le=LARGE)]
Positive = Annotated[float, Field(ge=SMALL, le=LARGE), Needed(gt=0)]
Probability = Annotated[float, Field(ge=0, le=1), Needed(ge=0, le=1)]
Variance = Annotated[float, Field(ge=0, le=LARGE**2)]
Days = Annotated[int, Field(ge=1, le=MAX_DAYS), WHOLE, Needed(gt=0)]
