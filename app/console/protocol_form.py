"""Lay out a form of a protocol's keys: all of them for a design, or those that can be amended."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from markupsafe import Markup, escape

from app.console import protocol_fields
from app.console.problems import Problem
from app.console.protocol_fields import EMPTY, NAME, NEW_ROW, ROW, Fields, Schema
from app.trial.protocol import amendments
from app.trial.protocol.declaring import Topic
from app.trial.protocol.describing import keys_by_topic
from app.trial.protocol.keys import is_for_learning
from app.trial.protocol.overlays import Component


class Node(NamedTuple):
    """One key in the form: a field, a hidden one, a table of keys, or a table of named rows."""

    kind: Literal["field", "hidden", "table", "rows"]
    path: str
    label: str = ""
    hint: str = ""
    value: str = ""  # for rows, "true" if the table is given and has none
    placeholder: str = ""
    choices: Sequence[str] = ()
    parts: Sequence["Node"] = ()
    may_be_empty: bool = False
    problem: str = ""
    has_lines: bool = False  # whether the field's text may have several

    @property
    def is_shown(self) -> bool:
        """Whether it has any field that is not hidden."""
        return self.kind == "field" or any(child.is_shown for child in self.parts)

    @property
    def is_set(self) -> bool:
        """Whether this key, or any key within it, has a value."""
        has_value = bool(self.value) and self.kind != "hidden"
        return has_value or any(child.is_set for child in self.parts)

    @property
    def has_problem(self) -> bool:
        """Whether this key, or any key within it, was refused."""
        return bool(self.problem) or any(child.has_problem for child in self.parts)

    def as_sent(self) -> Iterator[tuple[str, str]]:
        """Yield the fields that a browser would send of it, less the blank ones."""
        if self.value:
            yield (f"{self.path}.{EMPTY}" if self.kind == "rows" else self.path), self.value
        for child in self.parts:
            yield from child.as_sent()


class Section(NamedTuple):
    """The keys of one topic: those that are shown at once, and those that are folded away."""

    shown: list[Node]
    folded: list[Node]


class _Place(NamedTuple):
    """Where a key is."""

    path: str  # in the form, where rows go by position
    key_path: str  # in the protocol, where they go by name

    def inner(self, step: str, key_step: str) -> "_Place":
        return _Place(f"{self.path}.{step}", f"{self.key_path}.{key_step}")


@dataclass(frozen=True)
class Layout:
    """The form that holds these fields."""

    fields: Fields
    # The whole protocol, with the value that each blank field stands for. None if that is unknown,
    # since a preset's defaults depend on the other keys.
    completed: Mapping[str, Any] | None = None
    problems: Sequence[Problem] = ()
    is_amendment: bool = False

    def nodes(self) -> dict[str, Node]:
        """Return the node for each of the protocol's keys that the form has."""
        schema = {**protocol_fields.protocol_schema(), "table": "Protocol"}
        nodes = (
            self._node(key_schema, _Place(name, name), name, _within(self.completed, name))
            for name, key_schema in self._keys_offered(schema, "").items()
        )
        return {node.path: node for node in nodes if node.is_shown}

    def sections(self, always_shown: Sequence[str]) -> dict[Topic | None, Section]:
        """Return the nodes by topic. In a design, a key that is set is shown at once too."""
        nodes = self.nodes()
        sections: dict[Topic | None, Section] = {}
        for name, key in keys_by_topic():
            if node := nodes.get(name):
                section = sections.setdefault(key.topic, Section([], []))
                is_wanted = node.has_problem or (node.is_set and not self.is_amendment)
                (section.shown if name in always_shown or is_wanted else section.folded).append(
                    node
                )
        return sections

    def _keys_offered(self, schema: Schema, path: str) -> dict[str, Schema]:
        """Return those of a table's keys that the form has."""
        keys = protocol_fields.keys_in_table(schema)
        if not self.is_amendment:
            return keys
        offered = amendments.amendable_keys(schema["table"], keys)
        if not self._dispatches:
            offered = [name for name in offered if name not in amendments.DISPATCH_KEYS]
        if path.startswith("state."):  # each kind of state has only some of them
            state = (
                (self.completed or {})
                .get("state", {})
                .get(self.fields.get(f"{path}.{NAME}", ""), {})
            )
            is_supplied = state.get("from") in (None, "attribute")
            offered = [
                name for name in offered if name in state or (name == "default" and is_supplied)
            ]
        return {name: keys[name] for name in offered}

    @property
    def _dispatches(self) -> bool:
        """Whether the service keeps the time of the completed protocol, or of a component of it."""
        protocol = self.completed or {}
        tables = [protocol, *protocol.get("components", {}).values()]
        return any("dispatch" in table for table in tables)

    def _node(self, schema: Schema, place: _Place, label: str, completed: Any) -> Node:
        """Return the node for one key, of the kind that its schema calls for."""
        node = Node("field", place.path, label, _as_html(schema.get("description", "")))
        inner_paths: list[str] = []
        if protocol_fields.keys_in_table(schema):
            keys = self._keys_offered(schema, place.path)
            parts = [
                self._node(keys[name], place.inner(name, name), name, _within(completed, name))
                for name in keys
            ]
            if schema["table"] == Component.__name__:
                parts = _with_learning_folded(parts, place)
            node = node._replace(kind="table", parts=parts)
            inner_paths = [f"{place.key_path}.{name}" for name in keys]
        elif rows := protocol_fields.row_schema(schema):
            names = self._row_names(place)
            node = node._replace(
                kind="rows",
                value=self.fields.get(f"{place.path}.{EMPTY}", ""),
                parts=[
                    self._row(rows, place.inner(str(position), name), name, completed)
                    for position, name in enumerate(names)
                ],
                may_be_empty=protocol_fields.may_be_empty(schema),
            )
            inner_paths = [f"{place.key_path}.{name}" for name in names]
        else:
            node = self._as_field(node, schema, completed)
        own_problems = [
            problem.sentence
            for problem in self.problems
            if problem.is_about(place.key_path) and not any(map(problem.is_about, inner_paths))
        ]
        return node._replace(problem=" ".join(own_problems))

    def _as_field(self, node: Node, schema: Schema, completed: Any) -> Node:
        """Return a single field with its value, its choices and, if it is blank, its default."""
        value = self.fields.get(node.path, "")
        default = schema.get("default") if completed is _ABSENT else completed
        placeholder = "" if value or self.completed is None else _default_text(default)
        if schema.get("type") == "array":
            placeholder = placeholder or "names, with commas between"
        if protocol_fields.is_flag_or_names(schema):
            placeholder = placeholder or "true, false, or names with commas between"
        choices = ["true", "false"] if schema.get("type") == "boolean" else schema.get("enum", ())
        has_lines = "contentMediaType" in schema
        return node._replace(
            value=value, placeholder=placeholder, choices=choices, has_lines=has_lines
        )

    def _row_names(self, place: _Place) -> list[str]:
        """Return the names of a table's rows. The last is blank, where a row may be added."""
        paths = protocol_fields.row_paths(self.fields, place.path)
        names = [self.fields.get(f"{path}.{NAME}", "") for path in paths]
        is_closed = self.is_amendment and place.path in amendments.CLOSED_TABLES
        return names if is_closed or names[-1:] == [""] else [*names, ""]

    def _row(self, schema: Schema, place: _Place, name: str, table: Any) -> Node:
        """Return the node for one named row: its name, and then its keys or its value."""
        table_name = protocol_fields.table_name(place.path)
        labels = {} if protocol_fields.keys_in_table(schema) else protocol_fields.ROW_LABELS
        name_label, value_label = labels.get(table_name, ("name", "share"))
        content = self._node(schema, place, value_label, _within(table, name))
        age = self.fields.get(f"{place.path}.{ROW}", NEW_ROW)
        is_removable = amendments.is_whole(table_name) or table_name in amendments.OPEN_TABLES
        is_fixed = self.is_amendment and age != NEW_ROW and not is_removable
        parts = [
            Node("hidden", f"{place.path}.{ROW}", value=age),
            Node("hidden" if is_fixed else "field", f"{place.path}.{NAME}", name_label, value=name),
            *(content.parts if content.kind == "table" else [content]),
        ]
        problem = content.problem if content.kind == "table" else ""
        return Node("table", place.path, name or "Add one", parts=parts, problem=problem)


def _with_learning_folded(parts: Sequence[Node], component: _Place) -> list[Node]:
    """Return a component's keys, with the many that describe its model in a table of their own."""
    learning = [node for node in parts if is_for_learning(node.label)]
    hint = "Left blank, each is the study's or, for a reward with another range, suits that range."
    folded = Node("table", f"{component.path}.learning", "its model", hint, parts=learning)
    return [*(node for node in parts if not is_for_learning(node.label)), folded]


_ABSENT = object()  # the completed protocol has no such table, so the schema's defaults hold


def _within(table: Any, name: str) -> Any:
    """Return a key's value in a table of the completed protocol, or `_ABSENT`."""
    return table.get(name, _ABSENT) if isinstance(table, Mapping) else _ABSENT


def _default_text(default: object) -> str:
    """Write a default briefly. A preset computes some of them to many digits."""
    rounded = float(f"{default:.4g}") if isinstance(default, float) and default % 1 else default
    return protocol_fields.field_text(rounded)


def _as_html(meaning: str) -> Markup:
    """Convert a key's meaning from the manual's Markdown to HTML, without links or TOML."""
    text = re.sub(r"\[([^]]*)\]\(.*?\)", r"\1", meaning)
    text = re.sub(r"^`\{.*?\}`[:.] |, as `\{.*?\}`", "", text)
    return Markup(re.sub(r"`(.*?)`", r"<code>\1</code>", str(escape(text))))
