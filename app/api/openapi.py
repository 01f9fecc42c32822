"""Mend FastAPI's OpenAPI document, so that the code that is generated from it reads well."""

from typing import Any

from fastapi import FastAPI

from app.api import problems

# By the types of their members. Generators would make up a name at each use.
_UNIONS = {
    ("number", "boolean"): "Measure",
    ("number", "boolean", "string"): "SentValue",
    ("number", "string"): "StoredValue",
    ("integer", "number", "string"): "StateValue",
    ("boolean", "string"): "YesOrNo",
    ("array", "integer", "boolean", "string"): "HoursOfUse",
    ("array", "array"): "ModeratorValues",
    ("object", "object"): "AnyReport",
}


def install(app: FastAPI) -> None:
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        if app.openapi_schema is None:
            _label_problems(document := generate())
            schemas = document["components"]["schemas"]
            _name_unions(list(schemas.values()), schemas)
        return generate()  # FastAPI keeps it

    app.openapi = openapi  # type: ignore[method-assign]


def _label_problems(document: dict[str, Any]) -> None:
    """FastAPI gives every response of a route the media type of its success."""
    for operations in document["paths"].values():
        for operation in operations.values():
            for status, response in operation["responses"].items():
                if int(status) >= 400:
                    (content,) = response["content"].values()
                    response["content"] = {problems.MEDIA_TYPE: content}


def _name_unions(node: object, schemas: dict[str, Any]) -> None:
    """Move each union, and each model within one, to `schemas`."""
    for part in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        _name_unions(part, schemas)
    if not (isinstance(node, dict) and "anyOf" in node):
        return
    nulls = [form for form in node["anyOf"] if form.get("type") == "null"]
    members = [form for form in node["anyOf"] if form not in nulls]
    if name := _UNIONS.get(tuple(form.get("type") for form in members)):
        named = [_moved(own["title"], own, schemas) if "title" in own else own for own in members]
        reference = _moved(name, {"title": name, "anyOf": named}, schemas)
        del node["anyOf"]
        node |= {"anyOf": [reference, *nulls]} if nulls else reference


def _moved(name: str, schema: dict[str, Any], schemas: dict[str, Any]) -> dict[str, str]:
    if schemas.setdefault(name, schema) != schema:
        raise ValueError(f"two different schemas are called {name}")
    return {"$ref": f"#/components/schemas/{name}"}
