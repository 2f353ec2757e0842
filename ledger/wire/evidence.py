"""Evidence: what can be asked for, and what a file says about itself."""

from datetime import datetime
from typing import NamedTuple

from msgspec import Struct

from ledger.model.errors import Invalid
from ledger.model.names import quoted


class Form(NamedTuple):
    """The parameters of a subject. The command takes the `required` ones as words, in this order."""

    required: tuple[str, ...]
    optional: tuple[str, ...]


FORMS = {
    "check": Form(("principal", "action", "resource"), ("kind", "at")),
    "why": Form(("principal", "action", "resource"), ("kind", "at")),
    "who": Form(("action", "resource"), ("kind", "at")),
    "what": Form(("principal", "action"), ("under", "kind", "at")),
    "spans": Form(("principal", "action", "resource"), ("kind",)),
    "diff": Form(("action", "from"), ("under", "principal", "at")),
    "holdings": Form((), ("under", "action", "principal", "at")),
    "public": Form((), ("under", "action", "at")),
    "unmanaged": Form((), ("under", "at")),
    "violations": Form((), ("under", "since", "at")),
    "review": Form(("review",), ()),
}
# These take a list, which is posted to a route of their own.
POSTED_FORMS = {"leavers": Form(("people", "at"), ())}

# A subject's parameters, as a query string has them.
Parameters = dict[str, str]


class Statement(Struct, kw_only=True, omit_defaults=True, forbid_unknown_fields=True):
    """What an evidence file is about, and what its answer rests on.

    The answer goes by the entries up to `known_at`, the last of which was logged at `logged_at`.
    `unknown` are the names in the question that the ledger had never seen. `names` are display names.
    """

    origin: str
    subject: str
    parameters: Parameters
    known_at: int
    logged_at: datetime
    title: str
    summary: list[str]
    remarks: list[str] = []
    also_cited: list[int] = []  # The entries that no row cites.
    made_at: datetime
    release: str
    unknown: list[str]
    names: dict[str, str]


def form_of(subject: str) -> Form:
    if (form := FORMS.get(subject) or POSTED_FORMS.get(subject)) is None:
        raise Invalid(f"{quoted(subject)} is not one of {', '.join(FORMS)}", field="subject")
    return form


def check_parameters(subject: str, parameters: Parameters) -> None:
    """Raise `Invalid` unless these are the subject's. One that was ignored would misstate the scope."""
    form = form_of(subject)
    for name in form.required:
        if name not in parameters:
            raise Invalid(f"is missing, and {subject} needs it", field=name)
    for name in parameters:
        if name not in (*form.required, *form.optional):
            raise Invalid(f"does not go with {subject}", field=name)


def file_name(ledger: str, statement: Statement) -> str:
    """The name under which a file is saved, unless the user gives one."""
    return f"{ledger}-{statement.subject}-{statement.known_at}.zip"
