"""Taking a name, an alias or a path wherever a command that reads a ledger asks for an id."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ledger.cli.flags import RemarkingCommand
from ledger.cli.labels import Labels, use_labels
from ledger.cli.remote import connect
from ledger.cli.terminal import remark
from ledger.model.errors import Forbidden, Invalid, LedgerError, NotFound, Unauthenticated
from ledger.model.names import is_named_principal, quoted
from ledger.wire.names import Lookup, LookupAnswer, Sought, Term, only_match

if TYPE_CHECKING:
    from ledger.client import Ledger

_SOUGHT: dict[str, Sought] = {
    **dict.fromkeys(("principal", "actor", "user", "member", "group"), "principal"),
    **dict.fromkeys(("resource", "under", "subtree"), "resource"),
}


class LookingUpCommand(RemarkingCommand):
    """A command whose principals and resources are looked up first, and whose output has names."""

    def invoke(self, ctx: Any) -> Any:
        with ExitStack() as stack:
            if "url" in ctx.params and _ledger_name(ctx.params):
                asker = _Asker(ctx.params, stack)
                ctx.params.update(_ids(ctx.params, asker))
                use_labels(Labels(asker.ask))
                stack.callback(use_labels, None)
            return super().invoke(ctx)


def looked_up(parameters: dict[str, Any], words: dict[str, str]) -> dict[str, str]:
    """Find the ids behind the words of a question, for a command that takes those as a list."""
    with ExitStack() as stack:
        return _ids(words, _Asker(parameters, stack))


class _Asker:
    """Connects to the command's ledger when it first has a question."""

    def __init__(self, parameters: dict[str, Any], stack: ExitStack) -> None:
        self._parameters = parameters
        self._stack = stack
        self._ledger: Ledger | None = None

    def ask(self, lookup: Lookup) -> LookupAnswer | None:
        """Return None for a token that may not look names up, and for a service that has none."""
        try:
            return self._connected().request(
                "POST", "names/lookup", LookupAnswer, body=lookup, repeatable=True
            )
        except (Forbidden, NotFound, Invalid, Unauthenticated):
            return None  # If it matters, the command runs into it too.
        except LedgerError:
            if lookup.terms:
                raise  # Or a name would be taken for an id, and get a wrong answer.
            return None

    def _connected(self) -> "Ledger":
        if self._ledger is None:
            given = self._parameters
            client = connect(given["url"], given["token"], given["data_dir"] and Path(given["data_dir"]))
            self._ledger = self._stack.enter_context(client).ledger(_ledger_name(given))
        return self._ledger


def _ledger_name(parameters: dict[str, Any]) -> str:
    return str(parameters.get("ledger") or parameters.get("name") or "")


def _ids(parameters: dict[str, Any], asker: _Asker) -> dict[str, str]:
    """Find the id behind each parameter that is none, and say so."""
    terms = {
        field: Term(text, sought)
        for field, sought in _SOUGHT.items()
        if isinstance(text := parameters.get(field), str)
        and text.isprintable()
        and not is_named_principal(text)
    }
    answer = asker.ask(Lookup(list(terms.values()))) if terms else None
    ids = {}
    for (field, term), matches in zip(terms.items(), answer.matches if answer else (), strict=False):
        if match := only_match(field, term.text, matches):
            remark(f"{quoted(term.text)} is taken as {match}.")
            ids[field] = match.id
    return ids
