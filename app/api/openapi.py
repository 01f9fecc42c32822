"""Mend FastAPI's OpenAPI document, so that the code that is generated from it reads well."""

from typing import Any

from fastapi import FastAPI

from app.api import problems

# A name for each union, by the types of its members. Generators would make one up at each use.
_UNIONS = {
    ("number", "boolean"): "Measure",
    ("number", "boolean", "string"): "SentValue",
    ("number", "string"): "StoredValue",
    ("integer", "number", "string"): "StateValue",
    ("boolean", "string"): "YesOrNo",
    ("array", "integer", "boolean", "string"): "HoursOfUse",
    ("boolean", "array"): "Teaches",
    ("array", "array"): "ModeratorValues",
    ("object", "object"): "AnyReport",
}


def install(app: FastAPI) -> None:
    """Make the application mend its OpenAPI document when that is first generated."""
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        """Return the mended document."""
        if app.openapi_schema is None:
            document = generate()
            _label_problems(document)
            schemas = document["components"]["schemas"]
            _name_unions(list(schemas.values()), schemas)
        return generate()  # FastAPI caches the document, which was mended in place

    app.openapi = openapi  # type: ignore[method-assign]


def _label_problems(document: dict[str, Any]) -> None:
    """Give every error response the media type of a problem document.

    FastAPI gives each response of a route the media type of its success.
    """
    for operations in document["paths"].values():
        for operation in operations.values():
            for status, response in operation["responses"].items():
                if int(status) >= 400:
                    (content,) = response["content"].values()
                    response["content"] = {problems.MEDIA_TYPE: content}


def _name_unions(node: object, schemas: dict[str, Any]) -> None:
    """Move each known union under `node`, and each model within one, to `schemas`."""
    if isinstance(node, list):
        for child in node:
            _name_unions(child, schemas)
    if not isinstance(node, dict):
        return
    for child in node.values():
        _name_unions(child, schemas)
    if "anyOf" not in node:
        return
    nulls = [form for form in node["anyOf"] if form.get("type") == "null"]
    members = [form for form in node["anyOf"] if form not in nulls]
    if name := _UNIONS.get(tuple(form.get("type") for form in members)):
        named = [
            _move_to_schemas(member["title"], member, schemas) if "title" in member else member
            for member in members
        ]
        reference = _move_to_schemas(name, {"title": name, "anyOf": named}, schemas)
        del node["anyOf"]
        node |= {"anyOf": [reference, *nulls]} if nulls else reference


def _move_to_schemas(name: str, schema: dict[str, Any], schemas: dict[str, Any]) -> dict[str, str]:
    """Store the schema under this name, and return a reference to it."""
    if schemas.setdefault(name, schema) != schema:
        raise ValueError(f"two different schemas are called {name}")
    return {"$ref": f"#/components/schemas/{name}"}
