"""The parts of a state that are always in memory, and their form in a file."""

from collections.abc import Iterable, Mapping
from typing import Any, get_type_hints

import msgspec

from ledger.disk.records import encode
from ledger.model.state import REGISTERS, State
from ledger.model.tiers import Below, Tier

_ALWAYS = ("head", "origin")
_TYPES: dict[str, Any] = get_type_hints(State)


def encode_registers(state: State, names: Iterable[str] = REGISTERS) -> dict[str, bytes]:
    """Encode these registers, the head and the origin."""
    return {name: encode(getattr(state, name)) for name in (*_ALWAYS, *names)}


def state_on(file: Below, stored: Mapping[str, bytes]) -> State:
    """Make the state that lies on a file. A register that was never stored is empty."""
    names = stored.keys() & {*_ALWAYS, *REGISTERS}
    values = {name: msgspec.msgpack.decode(stored[name], type=_TYPES[name]) for name in names}
    return State(**values, top=Tier(file))
