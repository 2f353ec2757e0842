"""Print the commands and the exported Python names, in the form that `surface.py` describes."""

import dis
import enum
import importlib
import inspect
import json
import runpy
import sys
import typing
from inspect import Parameter
from unittest.mock import patch

import msgspec
import typer
from typer.core import TyperGroup

MODULES = ("ledger.client", "projections.custom")
PUBLIC_DUNDERS = {"__init__", "__enter__", "__exit__", "__aenter__", "__aexit__", "__bool__"}


def top_command():
    """Return the group that `python -m ledger` would run."""
    sys.argv = ["acl-ledger"]
    with patch.object(TyperGroup, "main", autospec=True) as main:
        runpy.run_module("ledger", run_name="__main__")
    return main.call_args.args[0]


def describe_command(thing, command):
    needs = []
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    declared = inspect.signature(command.callback, eval_str=True).parameters if command.callback else {}
    for parameter in command.params:
        is_declared = parameter.name in declared  # Typer adds the flags for completion itself.
        choices = choices_in(declared[parameter.name].annotation) if is_declared else []
        traits = [*parameter_traits(parameter), *(f"choice {choice}" for choice in choices)]
        names = [*parameter.opts, *parameter.secondary_opts]
        if parameter in arguments:
            names = [f"argument {arguments.index(parameter) + 1}"]
        for name in names:
            yield f"{thing} {name}", traits
        if parameter.required:
            needs.append(f"needs {names[0]}")
    yield thing, needs
    if isinstance(command, TyperGroup):
        context = typer.Context(command)
        for name in command.list_commands(context):
            yield from describe_command(f"{thing} {name}", command.get_command(context, name))


def parameter_traits(parameter):
    variables = [parameter.envvar] if isinstance(parameter.envvar, str) else parameter.envvar or ()
    yield from (f"variable {name}" for name in variables)
    yield "is a switch" if getattr(parameter, "is_flag", False) else "takes a value"
    if parameter.multiple or parameter.nargs == -1:
        yield "repeats"


def choices_in(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return typing.get_args(annotation)
    if isinstance(annotation, enum.EnumType):
        return [member.value for member in annotation]
    return [choice for part in typing.get_args(annotation) for choice in choices_in(part)]


def describe_export(thing, value, exports):
    if inspect.isfunction(value):
        yield thing, list(call_traits(value))
    elif inspect.isclass(value):
        yield thing, list(class_traits(value, exports))
        for name in public_attributes(value):
            if inspect.isfunction(method := getattr(value, name, None)):
                yield f"{thing}.{name}", list(call_traits(method))
    else:
        members = typing.get_args(value)
        yield thing, [f"includes {name}" for name, export in exports.items() if export in members]


def class_traits(cls, exports):
    yield from (f"is a {name}" for name, base in exports.items() if base in cls.__mro__[1:])
    yield from (f"has {name}" for name in public_attributes(cls))
    yield from (f"needs {name} implemented" for name in getattr(cls, "__abstractmethods__", ()))
    # The structs that programs build are those that the service decodes strictly. The rest are only read.
    if issubclass(cls, msgspec.Struct) and cls.__struct_config__.forbid_unknown_fields:
        yield from call_traits(cls)


def public_attributes(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith(("ledger.", "projections."))]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    for constructor in (base.__init__ for base in ours if inspect.isfunction(base.__init__)):
        names |= {step.argval for step in dis.get_instructions(constructor) if step.opname == "STORE_ATTR"}
    if typing.Protocol in cls.__bases__:
        names.discard("__init__")
    return sorted(name for name in names if not name.startswith("_") or name in PUBLIC_DUNDERS)


def call_traits(function):
    if inspect.iscoroutinefunction(function):
        yield "is awaited"
    parameters = inspect.signature(function, eval_str=True).parameters.values()
    for number, parameter in enumerate((each for each in parameters if each.name != "self"), 1):
        if parameter.kind is Parameter.VAR_KEYWORD:
            for typed_dict in typing.get_args(parameter.annotation):
                yield from (f"takes {name}" for name in typing.get_type_hints(typed_dict))
        elif parameter.kind is not Parameter.VAR_POSITIONAL:
            if parameter.kind is not Parameter.POSITIONAL_ONLY:
                yield f"takes {parameter.name}"
            if parameter.kind is not Parameter.KEYWORD_ONLY:
                yield f"takes {parameter.name} as argument {number}"
            if parameter.default is Parameter.empty:
                yield f"needs {parameter.name}"


surface = dict(describe_command("command acl-ledger", top_command()))
for module in map(importlib.import_module, MODULES):
    exports = {name: getattr(module, name) for name in module.__all__}
    for name, value in exports.items():
        surface.update(describe_export(f"python {module.__name__}.{name}", value, exports))
print(json.dumps(surface))
