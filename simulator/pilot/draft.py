"""A draft protocol's TOML, in which one model's keys are set and the rest stays as written."""

import re
from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.items import InlineTable, Table

from app.trial.protocol.component_models import SCALED_KEYS, described_by_study
from app.trial.protocol.new import check_protocol
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.weak_priors import (
    BLOCKS,
    STAND_IN,
    with_default_terms,
    with_terms_as_tables,
)


def check_draft(keys: Mapping[str, Any]) -> Protocol:
    """Validate a draft: a protocol in which a term's mean and sd may be left out."""
    if keys.get("design") == "custom":
        keys = with_terms_as_tables(with_default_terms(keys))
    filled = _with_stand_ins(keys)
    if isinstance(components := keys.get("components"), dict):
        filled["components"] = {
            name: _with_stand_ins(table) if isinstance(table, dict) else table
            for name, table in components.items()
        }
    return check_protocol(filled)


def _with_stand_ins(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return a study's or a component's unchecked keys, with a mean and an sd for every term."""
    filled = dict(keys)
    for block in BLOCKS:
        terms = keys.get(block)
        if isinstance(terms, dict):
            filled[block] = {
                term: STAND_IN | prior if isinstance(prior, dict) else prior
                for term, prior in terms.items()
            }
    return filled


class Draft:
    """A draft's text, with the place in it where keys take effect for one model and no other.

    That is the component's table, unless it has the only model and leaves its priors to the study.
    """

    def __init__(self, text: str, design: Protocol, component: str | None) -> None:
        """Parse the text. `design` is the same draft, as `check_draft` returns it."""
        self._document = tomlkit.parse(text)
        study_keys = self._document.unwrap()
        own_keys = study_keys["components"][component] if component else {}
        shares_scale = design.reward_range(component) == described_by_study(design).reward
        inherited = study_keys if shares_scale else {}
        # What the draft itself says of this model's keys that are in the units of its reward.
        self.scaled_keys: dict[str, Any] = {
            name: value for name, value in (inherited | own_keys).items() if name in SCALED_KEYS
        }
        self.has_steepness = any(
            "b" in keys.get("allocation", {}) for keys in (inherited, own_keys)
        )
        has_own_priors = bool(own_keys.keys() & {*SCALED_KEYS, "allocation"})
        # The component whose table gets the keys, or None if they are the study's.
        self.component = component if design.has_several_models or has_own_priors else None
        self._section: Any = self._document
        if self.component:
            if not self._component_header().search(text):
                self._give_components_headers()
            self._section = self._document["components"][self.component]
        self._new_keys = tomlkit.document()
        self._new_tables: dict[str, Table] = {}

    def set_key(self, key: str, value: object, remark: str) -> None:
        """Set one of the model's keys, with the remark as its trailing comment."""
        if key in self._section and isinstance(self._section[key], int | float | InlineTable):
            self._section[key] = _with_remark(value, remark)
        else:
            self._section.pop(key, None)
            self._new_keys[key] = _with_remark(value, remark)

    def set_steepness(self, steepness: float) -> None:
        """Set `allocation.b`, and leave the curve's other keys as they are."""
        section = self._section if "allocation" in self._section else self._new_keys
        section.setdefault("allocation", tomlkit.inline_table())["b"] = steepness

    def set_term(self, block: str, term: str, prior: object, remark: str) -> None:
        """Set a term's prior. The first of a block replaces all that the draft had in it."""
        self._section.pop(block, None)
        self._new_tables.setdefault(block, tomlkit.table())[term] = _with_remark(prior, remark)

    def text(self, heading: str) -> str:
        """Return the draft with all that was set, under this heading of comments."""
        # New keys go first: at the end, they would part a table from the comment above it.
        new_keys = tomlkit.dumps(self._new_keys).strip()
        drafted = tomlkit.dumps(self._document)
        if self.component:
            header = self._component_header()
            body = header.sub(lambda match: f"{match[0]}\n{new_keys}".rstrip(), drafted, count=1)
            tables = tomlkit.dumps({"components": {self.component: self._new_tables}})
        else:
            body = f"{new_keys}\n\n{drafted.strip()}"
            tables = tomlkit.dumps(self._new_tables)
        return re.sub("\n{3,}", "\n\n", "\n\n".join([heading, body.strip(), tables.strip()])) + "\n"

    def _component_header(self) -> re.Pattern[str]:
        """Return the pattern of the line that opens the component's table."""
        name = re.escape(self.component or "")
        return re.compile(rf"""^[ \t]*\[ *components *\. *["']?{name}["']? *\][^\r\n]*""", re.M)

    def _give_components_headers(self) -> None:
        """Rewrite the components as tables with headers, since an inline one can hold no comment.

        All are rewritten, because their order decides which is the `learning_component`.
        """
        components = self._document.unwrap()["components"]
        del self._document["components"]
        tables = [
            f"[components.{tomlkit.key(name).as_string()}]\n{_as_lines(keys)}"
            for name, keys in components.items()
        ]
        self._document = tomlkit.parse("\n".join([tomlkit.dumps(self._document), "", *tables]))


def _as_lines(keys: Mapping[str, Any]) -> str:
    """Return a table's keys as TOML, one on each line, with any tables in them inline."""
    inline = tomlkit.inline_table()
    inline.update(keys)
    return "".join(f"{name} = {item.as_string()}\n" for name, item in inline.value.body if name)


def _with_remark(value: object, remark: str) -> Any:
    """Return a value as a TOML item, with the remark as its trailing comment."""
    return tomlkit.item(value).comment(remark)
