"""Remarks on flags that may not do what was meant: repeated, set by a variable, or of no use here."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from typer.core import TyperCommand, TyperOption

from ledger.cli.terminal import remark

# These say where the service is and how to print. They are set for a whole session, and some are secret.
_STANDING_VARIABLES = frozenset(
    f"ACL_LEDGER_{name}"
    for name in ("URL", "TOKEN", "DATA_DIR", "DATABASE", "PROJECTOR_DATABASE", "OUTBOX", "VKEY", "JSON")
)


class RemarkingCommand(TyperCommand):
    """A command that says which flags were repeated, and which came from variables."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        flags = [each for each in self.params if isinstance(each, TyperOption)]
        counts = Counter(_flags_with_values(flags, args))
        rest = super().parse_args(ctx, args)
        if ctx.resilient_parsing:  # The shell is completing a word.
            return rest
        # Variables are the usual way to set up a daemon, and its standard error is its log.
        is_daemon = "log_format" in ctx.params
        for flag in flags:
            name = long_name(flag)
            if counts[flag] > 1 and not flag.multiple:
                remark(f"{name} takes one value and is given {counts[flag]} times. Only the last counts.")
            is_variable = getattr(ctx.get_parameter_source(flag.name), "name", None) == "ENVIRONMENT"
            if is_variable and not is_daemon and flag.envvar not in _STANDING_VARIABLES:
                variable = str(flag.envvar)
                if not flag.is_flag:
                    remark(f"{variable} is in force, as {name} {_shown(os.environ[variable])}")
                elif ctx.params[flag.name]:
                    remark(f"{variable} is in force, as {name}")
        return rest


def long_name(flag: TyperOption) -> str:
    return max(flag.opts, key=len)


def remark_if_ignored(flag: str, value: object, *, applies: bool, to: str) -> None:
    """Say that a flag which was given has no effect, unless it `applies`."""
    if value and not applies:
        remark(f"{flag} is ignored: it is for {to}.")


def _flags_with_values(flags: Sequence[TyperOption], args: Sequence[str]) -> Iterator[TyperOption]:
    by_name = {name: flag for flag in flags if not flag.is_flag for name in flag.opts}
    words = iter(args)
    for word in words:
        if word == "--":
            return
        name = word.partition("=")[0] if word.startswith("--") else word[:2]
        if name in by_name:
            yield by_name[name]
            if word == name:
                next(words, None)


def _shown(value: str) -> str:
    return "(a URL)" if "://" in value else value  # It may hold a password.
