"""The `replay` command: a mirror's state and answers, with no service and no database."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer
from msgspec.structs import asdict, replace

from ledger.cli.app import HelpSection, JsonFlag, app
from ledger.cli.flags import remark_if_ignored
from ledger.cli.late import KnownAtFlag, remark_on
from ledger.cli.questions import print_decision, print_lines, print_who
from ledger.cli.remote import AtFlag, as_user, point
from ledger.cli.terminal import print_json, print_long_json, print_table, progress_bar
from ledger.cli.verify import VkeyFlag, failing_on_damage
from ledger.disk.spill import SpillList, in_batches, spill_sorted
from ledger.model.errors import Invalid, NotFound, Tampered
from ledger.model.names import check_name, is_named_principal, quoted
from ledger.model.points import AFTER_ALL, Point
from ledger.model.seen_names import SeenNames
from ledger.model.state import State
from ledger.proofs.mirror_reader import check_other_files, open_mirror
from ledger.proofs.note import Verifier
from ledger.wire.questions import Acl, Dated, Decision, UnknownName, What, Who
from projections.engine.replay import entries_up_to, replay

if TYPE_CHECKING:
    from ledger.rules import RuleSet
    from ledger.service.queries.unknown_names import Typed
    from ledger.timeline.offline import Happened, Log

_CHECKED_AT_ONCE = 10_000
_QUESTIONS = {
    "state": (),
    "check": ("PRINCIPAL", "ACTION", "RESOURCE"),
    "who": ("ACTION", "RESOURCE"),
    "what": ("PRINCIPAL", "ACTION"),
}
_FORMS = " | ".join(" ".join((name, *words)) for name, words in _QUESTIONS.items())


@app.command("replay", rich_help_panel=HelpSection.INTEGRITY)
def replay_command(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A mirror.")],
    question: Annotated[list[str] | None, typer.Argument(metavar="[QUESTION]", help=_FORMS)] = None,
    vkey: VkeyFlag = None,
    at: AtFlag = None,
    known_at: KnownAtFlag = None,
    explain: Annotated[
        bool, typer.Option("--explain", help="With `check`: show the steps that decided.")
    ] = False,
    rejudge: Annotated[
        bool, typer.Option("--rejudge", help="List the entries that today's rules would judge differently.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Verify a mirror, and print its state or answer a question, with no service and no database.

    The exit status is 1 if the mirror is damaged, or if a check is denied.
    """
    name, *words = question or ["state"]
    if name not in _QUESTIONS or len(words) != len(_QUESTIONS[name]):
        raise Invalid(f"expected {_FORMS}", field="question")
    if rejudge and question:
        raise Invalid("takes no question", field="--rejudge")
    if vkey is None:
        raise Invalid("is missing. A key that came with the copy would prove nothing about it", field="vkey")
    remark_if_ignored("--explain", explain, applies=name == "check", to="the question check")
    key = Verifier.parse(vkey)
    when = point("--at", at)
    if rejudge:
        _rejudge(directory, key, when, known_at, as_json)
        return
    given = dict(zip(_QUESTIONS[name], words, strict=True))
    user = as_user(given.get("PRINCIPAL", ""))
    typed = [("principal", user or None), ("resource", given.get("RESOURCE"))]
    found, basis = _state_at(directory, key, when, known_at, typed, as_json)
    remark_on(basis, {"--at": when})
    state = found.state
    position = found.position
    marks = asdict(basis)
    match name, words:
        case "check", [_, action, resource]:
            check_name("resource", resource)
            allowed, steps = _rules(state, user, action).explain(state, user, action, resource)
            print_decision(Decision(allowed, position, steps if explain else None, **marks), as_json)
        case "who", [action, resource]:
            print_who(replace(_who(state, position, action, resource), **marks), as_json)
        case "what", [_, action]:
            resources = _what(_rules(state, user, action), state, user, action)
            if as_json:
                print_long_json(
                    msgspec.to_builtins(What([], None, position, **marks)) | {"resources": resources}
                )
            else:
                print_lines(resources, "Nothing.")
        case _:
            _print_state(found, basis, as_json)


def _state_at(
    directory: Path, key: Verifier, at: Point | None, known_at: int | None, typed: "Typed", as_json: bool
) -> tuple["Happened", Dated]:
    """Find a mirror's state at a point, and what that rests on."""
    from ledger.timeline.offline import Happened, what_happened

    with _verified_log(directory, key, at, known_at, as_json) as (log, last):
        if isinstance(at, int):
            state = replay(entries_up_to(log(), at))
            return Happened(state, state, at, restated=False), Dated(unknown=_unknown(state, log, typed))
        when = AFTER_ALL if at is None and known_at is not None else at
        found = what_happened(log, when)
        unknown = _unknown(found.state, log, typed)
    cited = last if when or found.restated else None
    return found, Dated(known_at=cited, restated=found.restated, unknown=unknown)


def _unknown(state: State, log: "Log", typed: "Typed") -> tuple[UnknownName, ...]:
    """Look up a question's names. One that the state lacks takes another reading of the log."""
    from ledger.service.queries.unknown_names import unknown_among

    seen = SeenNames(state)
    if unknown_among(seen, typed, suggest=False):
        seen.note(log())
    return unknown_among(seen, typed)


@contextmanager
def _verified_log(
    directory: Path, key: Verifier, at: Point | None, known_at: int | None, as_json: bool
) -> Iterator[tuple["Log", int]]:
    """Give a function that reads a mirror's entries up to `known_at`, and the last position of those.

    However few are read, all of the mirror has been verified when the block ends.
    """
    with failing_on_damage(as_json), open_mirror(directory, key) as mirror, progress_bar() as bar:
        size = mirror.log.checkpoint.size
        if size == 0:
            raise Tampered("covers no entry, and every log has its first", field="checkpoint")
        for flag, position in (("--at", at), ("--known-at", known_at)):
            if isinstance(position, int) and position >= size:
                cause = f"position {position} has not been reached; the mirror's last is {size - 1}"
                raise Invalid(cause, field=flag)
        last = size - 1 if known_at is None else known_at
        if isinstance(at, int) and at > last:
            raise Invalid(f"position {at} lies beyond --known-at, which is {last}", field="--at")
        readings: list[Iterator[bytes]] = []

        def log() -> Iterator[bytes]:
            readings.append(iter(bar.track(mirror.log.entries(), size, description="replaying")))
            return islice(readings[-1], last + 1)

        yield log, last
        deque(readings[0], maxlen=0)
        check_other_files(mirror)


def _rules(state: State, principal: str | None, action: str) -> "RuleSet":
    from ledger.rules import rules_of

    assert state.origin is not None
    rules = rules_of(state.origin)
    rules.validate_question(principal, action)
    return rules


def _who(state: State, position: int, action: str, resource: str) -> Who:
    from ledger.rules import answers

    result = answers.who(_rules(state, None, action), state, resource, action, position=position)
    if result is None:
        raise NotFound(f"there is no {quoted(resource)} at position {position}", field="resource")
    return result


def _what(rules: "RuleSet", state: State, user: str, action: str) -> Iterator[str]:
    """Check every resource in order. To narrow them down first would take a set of any size."""
    for some in in_batches(spill_sorted(str, state.resources()), _CHECKED_AT_ONCE):
        yield from rules.what(state, user, action, among=some)


def _print_state(found: "Happened", basis: Dated, as_json: bool) -> None:
    """Print every resource, row and membership.

    Each node has its own rows only: what it inherits is a matter for the rules.
    """
    from ledger.rules import answers

    state = found.state
    position = found.position
    ids = SpillList[str](str, spill_sorted(str, (node.id for node in state.nodes())))

    def nodes() -> Iterator[Acl]:
        for id in ids:
            if (acl := answers.acl(state, id, position=position, rows_of=state.rows)) is not None:
                yield replace(acl, version=found.logged.version(id))

    members = ((id, member) for id in filter(is_named_principal, ids) for member in sorted(state.members(id)))
    if as_json:
        memberships = ({"group": group, "member": member} for group, member in members)
        document = {"position": position, "resources": nodes(), "memberships": memberships}
        print_long_json(document | msgspec.to_builtins(basis))
        return
    if basis.restated:
        print(f"The state by what had happened, as known at position {basis.known_at}.\n")
    else:
        print(f"The state just after position {position}.\n")
    print_table(
        ("resource", "kind", "parent", "owner", "inherit", "status"),
        ((n.resource, n.kind, n.parent, n.owner, "yes" if n.inherit else "no", n.status) for n in nodes()),
    )
    print()
    print_table(
        ("resource", "principal", "allow", "deny"),
        ((n.resource, r.principal, ",".join(r.allow), ",".join(r.deny)) for n in nodes() for r in n.acl),
    )
    print()
    print_table(("group", "member"), members)


def _rejudge(directory: Path, key: Verifier, at: Point | None, known_at: int | None, as_json: bool) -> None:
    from ledger.service.integrity.rejudge import rejudge

    with _verified_log(directory, key, at, known_at, as_json) as (log, _):
        disagreements = list(rejudge(entries_up_to(log(), at)))
    if as_json:
        print_json({"disagreements": disagreements})
    elif disagreements:
        print_table(
            ("position", "type", "logged", "today", "why"),
            ((d.position, d.type, d.logged, d.today, d.today.detail) for d in disagreements),
        )
    else:
        print("Today's rules judge every entry as it was logged.")
