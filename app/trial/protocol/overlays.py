"""Arms and components. Each overrides some of the study's keys, and inherits the rest.

Which keys they take, and how the values merge, follows from the declarations in `keys.py`.
"""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, TypeVar, cast, get_type_hints

from pydantic import Field, create_model

from app.trial.fields import Input
from app.trial.protocol.declaring import (
    Key,
    Merge,
    Name,
    Share,
    key,
    keys_of,
    nothing_required,
)
from app.trial.protocol.keys import Keys, TimesOfDay, is_for_learning
from app.trial.wording import filled, plain

MOST_ARMS = 16
MOST_COMPONENTS = 12

ArmNames = Annotated[list[Name], Field(min_length=1, max_length=MOST_ARMS)]
ComponentNames = Annotated[list[Name], Field(min_length=1, max_length=MOST_COMPONENTS)]


class Overlay(Input):
    """What an arm and a component have in common."""

    merges: ClassVar[Mapping[str, Merge]]  # by the name of each key that it may override

    @property
    def overrides(self) -> dict[str, Any]:
        """The study's keys to which this arm or component gives a value, by name."""
        values = {name: getattr(self, name) for name in self.merges}
        return {name: value for name, value in values.items() if value is not None}

    def laid_over(self, inherited: Mapping[str, Any]) -> dict[str, Any]:
        """Return the inherited keys, with each of the overrides merged in."""
        merged = {
            name: self.merges[name].combine(inherited[name], override)
            for name, override in self.overrides.items()
        }
        return {**inherited, **merged}

    def stops_learning(self, factor: str) -> bool:
        """Whether `policy = "fixed"` here makes a factor follow its shares.

        It does, unless this same arm or component calls the factor learned.
        """
        factor_keys = self.overrides.get("factors", {}).get(factor)
        return self.overrides.get("policy") == "fixed" and not (factor_keys and factor_keys.learned)

    def words(self) -> str:
        """Describe the overrides for staff, in a phrase that can follow "it has"."""
        overrides = self.overrides
        if overrides.get("send", "randomised") != "randomised":
            overrides.pop("policy", None)  # it has no say then
        phrases = [
            _phrase(name, overrides[name]) for name in overrides if not is_for_learning(name)
        ]
        if for_learning := list(filter(is_for_learning, overrides)):
            phrases.append(f"its own {plain(for_learning)}")  # each has a sentence elsewhere
        return "; ".join(filter(None, phrases)) or "no settings of its own"


def _phrase(name: str, value: object) -> str:
    """Describe one override as its key's declaration says, or else by the key's name."""
    phrase = keys_of(Keys)[name].phrase or name + " = {}"
    return phrase(value) if callable(phrase) else filled(phrase, value)


_OverlayType = TypeVar("_OverlayType", bound=type[Overlay])


def _with_overridable_keys(
    merge_of: Callable[[Key], Merge | None],
) -> Callable[[_OverlayType], _OverlayType]:
    """Make a decorator that adds an optional field for each key that has such a merge."""
    types = get_type_hints(Keys, include_extras=True)
    declarations = keys_of(Keys)
    merges = {name: merge for name in declarations if (merge := merge_of(declarations[name]))}

    def field_for(name: str) -> Any:
        declared, merge = declarations[name], merges[name]
        field = key(
            None,
            merge.meaning,
            amendable=declared.amendable,
            amended_whole=declared.amended_whole,
            stored_if_empty=declared.stored_if_empty,
            since=max(declared.since, merge.since),
        )
        return (merge.written_as or types[name]) | None, field

    def decorate(overlay: _OverlayType) -> _OverlayType:
        overlay.merges = merges
        fields = {name: field_for(name) for name in merges}
        complete = create_model(
            overlay.__name__,
            __base__=overlay,
            __module__=overlay.__module__,
            __doc__=overlay.__doc__,
            **fields,
        )
        return cast(_OverlayType, complete)

    return decorate


@_with_overridable_keys(lambda declared: declared.in_arm)
class Arm(Overlay):
    """A group of participants with rules of its own."""

    share: Share = key(
        1.0,
        "of the participants, relative to the other arms'; 0 closes it",
        amendable=True,
        since=3,
    )
    teaches: bool | ComponentNames | None = key(
        None,
        "whether the models learn from its people, or the components whose models do; by default, "
        "wherever its policy learns",
        since=3,
    )

    def teaches_in(self, component: str | None) -> bool | None:
        """Whether a component's model learns from the arm's people. None if it does not say."""
        return component in self.teaches if isinstance(self.teaches, list) else self.teaches


@_with_overridable_keys(lambda declared: declared.in_component)
class Component(Overlay, json_schema_extra=nothing_required):
    """An intervention with decision points of its own."""

    times_of_day: TimesOfDay = key(..., "its points in a day; by default the study's")
    triggered: bool = key(False, "by default the study's, unless it has `times_of_day`", since=3)
    only_after: Name | None = key(
        None,
        "another component; it is unavailable unless that one's latest point had a message",
        amendable=True,
        since=3,
    )
    only_in: ArmNames | None = key(
        None, "the arms in which it exists; by default all", amendable="new arms", since=4
    )
    has_model: bool | None = key(
        None,
        "true lets a later amendment make it learn; by default, only if it learns from the start",
        since=4,
    )

    def words(self) -> str:
        """Describe its points and its overrides for staff."""
        if self.triggered:
            phrases = ["points that events trigger"]
        else:
            phrases = [f"points at {plain(self.times_of_day)}"]
        if self.only_in:
            phrases[0] += f", only in the arms {plain(self.only_in)}"
        if self.only_after:
            phrases.append(f"messages only after one of “{self.only_after}”")
        return "; ".join([*phrases, super().words()])
