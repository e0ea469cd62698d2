"""The API's description is valid, whole, and true of what the server sends."""

import re
from collections.abc import Callable
from typing import Any

from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

from harness import Server, whole_call
from harness.federation import federate, start_all
from harness.server import ROOT

METHODS = "get|post|put|patch|delete"


def test_it_is_valid_and_has_exactly_the_routes_of_the_router(server: Server) -> None:
    description = server.api("GET", "/openapi.json")
    validate(description)
    router = (ROOT / "src/admin/mod.rs").read_text().partition("let api =")[2].partition(";")[0]
    routes = {
        (method, text.split('"')[1])
        for text in router.split(".route(")[1:]
        for method in re.findall(rf"\b({METHODS})\(", text)
    }
    paths = description["paths"].items()
    assert routes == {(m, path) for path, item in paths for m in item if re.fullmatch(METHODS, m)}


def closed(schema: Any) -> Any:
    """Clients must bear new fields, so the description allows them. The test does not."""
    if not isinstance(schema, dict):
        return schema
    strict = {"additionalProperties": False} if "properties" in schema else {}
    return {key: closed(value) for key, value in schema.items()} | strict


def test_every_reply_fits_it(make_server: Callable[..., Server]) -> None:
    server, backup = make_server(guard={"exempt": []}), make_server("b", "127.0.0.2")
    server.configure(guard={"ban_after_failures": 1})
    federate([server, backup])
    server.add_users(["alice", "bob", "carol"])
    start_all([server, backup])
    whole_call(server.phone("alice"), server.registered("bob"))
    server.phone("carol", password="wrong").register()
    description = closed(server.api("GET", "/openapi.json"))
    contact = server.api("GET", "/contacts")["items"][0]["id"]
    values = {"user": "bob", "alias": "7", "id": contact, "source": "127.0.0.1"}
    bodies = {"addUser": {"user": "dave", "password": "x"}, "changeUser": {"password": "y"}}

    operations = [
        (method, path, operation)
        for path, item in description["paths"].items()
        for method, operation in item.items()
        # A trace never ends.
        if re.fullmatch(METHODS, method) and path != "/trace"
    ]
    # Look before changing, remove the parts before the whole, and stop last.
    operations.sort(key=lambda o: (o[1] == "/drain", o[0] == "delete", o[0] != "get", -len(o[1])))
    for method, path, operation in operations:
        status, response = next(iter(operation["responses"].items()))
        body = bodies.get(operation["operationId"])
        reply = server.api(method.upper(), path.format(**values), body, expect=int(status))
        if "content" in response:
            schema = response["content"]["application/json"]["schema"]
            Draft202012Validator(schema | {"components": description["components"]}).validate(reply)
            assert reply.get("items") != [], f"{path} had nothing to check"
