import codecs
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ledger.model.decoding import decode_events
from ledger.model.errors import Invalid
from ledger.model.events import PermissionGranted
from ledger.model.points import parse_point
from ledger.model.validation import validate

GRANT = {
    "type": "permission.granted",
    "actor": "user:ann",
    "resource": "doc",
    "principal": "user:bob",
    "allow": ["read"],
}


def read(data):
    event = decode_events(data if isinstance(data, bytes) else json.dumps(data).encode())
    validate(event)
    return event


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"colour": "red"}, "colour: is not a known field"),
        ({"type": "token.issued"}, "type: 'token.issued' is not one of resource.created"),
        ({"resource": 7}, "resource: expected str, got int"),
        ({"resource": ""}, "resource: is empty"),
        ({"resource": "a\x00b"}, "resource: holds a NUL"),
        ({"resource": "a\nb"}, "resource: holds the control character U+000A"),
        ({"resource": "a\x85b"}, "resource: holds the control character U+0085"),
        ({"resource": "a\ud800"}, "resource: holds a lone surrogate"),
        ({"resource": "é" * 1025}, "resource: is 2,050 bytes long, and the limit is 2,048"),
        ({"resource": "everyone"}, "resource: 'everyone' is a built-in principal"),
        ({"resource": "group:"}, "resource: 'group:' lacks a name"),
        ({"actor": "ann"}, "actor: expected user:NAME or anonymous or system, got 'ann'"),
        ({"actor": "user:"}, "actor: expected user:NAME"),
        ({"principal": "anonymous"}, "principal: expected user:NAME or group:NAME"),
        ({"allow": []}, "allow: a grant names at least one right"),
        ({"allow": ["read", 1]}, "allow[1]: expected str, got int"),
        ({"note": "a\x00"}, "note: holds a NUL"),
        ({"note": "\udc00"}, "note: holds a lone surrogate"),
        ({"context": {"ticket": "\x00"}}, "context['ticket']: holds a NUL"),
        ({"context": {"ticket": "\ud83d"}}, "context.ticket: holds a lone surrogate"),
        ({"if_version": 10**30}, "if_version: expected int <= 9223372036854775807"),
        ({"if_version": -1}, "if_version: expected int >= 0"),
        ({"occurred_at": "2024-01-01T00:00:00"}, "occurred_at: expected datetime with a timezone"),
        ({"occurred_at": "yesterday"}, "occurred_at: invalid RFC3339"),
        ({"occurred_at": "2016-12-31T12:00:60Z"}, "occurred_at: invalid RFC3339"),
    ],
)
def test_an_error_names_the_field_and_the_cause(change, message):
    with pytest.raises(Invalid) as raised:
        read(GRANT | change)
    assert str(raised.value).startswith(message)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "body: is empty"),
        (b'{"type": "resource.upd', "body: is not valid JSON"),
        (b"7", "body: expected object, got int"),
        (b"{}", "type: is missing"),
        (b'{"type": "resource.updated", "actor": "system"}', "resource: is missing"),
        (
            b'{"type": "resource.updated", "actor": "system", "resource": "\xff"}',
            "resource: holds a lone surrogate or",
        ),
        (b'{"x": ' + b"[" * 100_000, "body: is nested too deeply"),
        (json.dumps([GRANT, GRANT | {"deny": "read"}]).encode(), "events[1].deny: expected array, got str"),
        (json.dumps([GRANT, GRANT | {"id": "\ud800"}]).encode(), "events[1].id: holds a lone surrogate"),
        (f"{json.dumps(GRANT)}\n{{}}".encode(), "events[1].type: is missing"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_a_broken_body_is_explained(data, message):
    with pytest.raises(Invalid) as raised:
        decode_events(data)
    assert str(raised.value).startswith(message)


@pytest.mark.parametrize("name", ["x" * 2048, "é" * 1024, "🙂 <b>'; --", "a\u00a0b\u200d", "system"])
def test_any_text_without_controls_is_an_id(name):
    assert read(GRANT | {"resource": name}).resource == name


def test_defaults_count_as_absent():
    assert read(GRANT | {"deny": [], "recursive": False, "note": None}) == read(GRANT)


@pytest.mark.parametrize("as_lines", [True, False])
def test_json_lines_may_have_a_byte_order_mark_blank_lines_and_crlf(as_lines):
    line = json.dumps(GRANT).encode()
    events = decode_events(codecs.BOM_UTF8 + line + b"\r\n\r\n" + line + b"\r\n", as_lines=as_lines)
    assert [type(event) for event in events] == [PermissionGranted] * 2


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(st.characters()), inner, max_size=3),
    max_leaves=5,
)


@given(st.sampled_from([*GRANT, "id", "note", "context", "occurred_at", "if_version", "\ud800"]), JSON)
def test_any_value_is_taken_or_is_invalid_with_a_printable_message(field, value):
    try:
        outcome = read(GRANT | {field: value}).actor
    except Invalid as error:
        outcome = str(error)
    assert outcome.encode()


def test_a_point_is_a_position_or_a_time():
    assert parse_point("at", "12") == 12
    assert parse_point("at", "2024-05-01T12:00:00 02:00") == parse_point("at", "2024-05-01T10:00:00Z")
    for text in ("-1", "1_0", "\u0663", "", "2024-05-01", "2024-05-01T10:00:00", "9" * 5000):
        with pytest.raises(Invalid, match=r"^at: "):
            parse_point("at", text)
