"""What `help`, `inspect` and an import show of the client is complete and true."""

import inspect
import pydoc
from collections.abc import AsyncGenerator, Generator
from typing import Annotated, Literal, get_args, get_origin, get_type_hints

import pytest

import ledger.client
from ledger.api.routes.history import FilterQuery
from ledger.client import AsyncClient, AsyncLedger, Client, Ledger

CLASSES = [Client, AsyncClient, Ledger, AsyncLedger]
twins = pytest.mark.parametrize(("blocking", "asynchronous"), [(Client, AsyncClient), (Ledger, AsyncLedger)])


def public_functions(cls):
    """Return the methods and the getters of properties, by name."""
    members = {name: getattr(member, "fget", member) for name, member in inspect.getmembers(cls)}
    return {name: each for name, each in members.items() if inspect.isfunction(each) and name[0] != "_"}


def types_within(hint, found):
    """Add to `found` our classes and the sets of literals that a value of this type can lead to."""
    if get_origin(hint) is Literal:
        found.add(hint)
    elif get_origin(hint) is Annotated:
        types_within(get_args(hint)[0], found)
    elif get_origin(hint) is not None:
        for argument in get_args(hint):
            types_within(argument, found)
    elif inspect.isclass(hint) and hint.__module__.startswith("ledger.") and hint not in found:
        found.add(hint)
        returned = [get_type_hints(each)["return"] for each in public_functions(hint).values()]
        for inner in [*get_type_hints(hint).values(), *returned]:
            types_within(inner, found)


@pytest.mark.parametrize("cls", CLASSES)
def test_every_method_has_a_docstring_that_begins_with_a_summary(cls):
    for name, function in public_functions(cls).items():
        summary = (inspect.getdoc(function) or "").partition("\n\n")[0]
        assert summary.endswith("."), name
        assert "\n" not in summary, name


@pytest.mark.parametrize("cls", CLASSES)
def test_every_parameter_is_named_and_typed(cls):
    for name, function in public_functions(cls).items():
        _, *parameters = inspect.signature(function).parameters.values()
        for parameter in parameters:
            assert parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD), name
            assert parameter.annotation is not parameter.empty, name


@pytest.mark.parametrize("method", [Ledger.events, Ledger.stream])
def test_every_filter_of_the_history_is_a_keyword_parameter(method):
    filters = set(FilterQuery.__struct_fields__)
    assert filters <= inspect.signature(method).parameters.keys()


@twins
def test_a_blocking_method_has_the_signature_of_its_twin_but_blocks(blocking, asynchronous):
    for name, twin in public_functions(asynchronous).items():
        method = getattr(blocking, name)
        returns = get_type_hints(twin)["return"]
        if get_origin(returns) is AsyncGenerator:
            returns = Generator[get_args(returns)[0], None, None]
        assert inspect.signature(method).parameters == inspect.signature(twin).parameters
        if name != "ledger":
            assert get_type_hints(method)["return"] == returns
        assert not inspect.iscoroutinefunction(inspect.unwrap(method))
        assert not inspect.isasyncgenfunction(inspect.unwrap(method))


@pytest.mark.parametrize("cls", [Client, Ledger])
def test_the_help_of_a_blocking_method_shows_nothing_asynchronous(cls):
    for name, function in public_functions(cls).items():
        text = pydoc.render_doc(function, renderer=pydoc.plaintext).lower()
        assert f"{name}(self" in text
        assert "async" not in text
        assert "await" not in text


def test_every_type_in_an_answer_is_exported():
    found = set()
    for cls in CLASSES:
        types_within(cls, found)
    assert {ledger.client.Facts, ledger.client.TokenIssued, ledger.client.OpenTo} <= found
    assert found - {getattr(ledger.client, name) for name in ledger.client.__all__} == set()
