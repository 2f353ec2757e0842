"""Every time that RFC 3339 allows is read, and alike wherever it is given."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ledger.cli.remote import moment
from ledger.importing.input.dates import parse_date
from ledger.model.decoding import convert, decode_events
from ledger.model.errors import Invalid
from ledger.model.events import Event
from ledger.model.points import parse_point, typed_time
from tests.support.api import created

READERS = {
    "an event": lambda text: (
        decode_events(json.dumps(created("ann", "a", occurred_at=text)).encode()).occurred_at
    ),
    "a dict": lambda text: convert(created("ann", "a", occurred_at=text), Event).occurred_at,
    "a parameter": lambda text: parse_point("at", text),
    "a form": lambda text: typed_time("As of", text),
    "a flag": lambda text: moment("--since", text),
    "a cell": lambda text: parse_date("time", text),
}
TIMES = {
    "2020-01-01T23:59:59.9999999Z": "2020-01-01T23:59:59.999999",
    "2020-01-01t10:00:00.1234569999999z": "2020-01-01T10:00:00.123456",
    "2020-01-01 10:00:00-00:00": "2020-01-01T10:00:00",
    "2020-01-01T10:00:00+23:59": "2019-12-31T10:01:00",
    "2016-12-31T23:59:60Z": "2016-12-31T23:59:59.999999",
    "1990-12-31T15:59:60.5-08:00": "1990-12-31T23:59:59.999999",
    "0000-02-29T00:00:00Z": "0001-01-01T00:00:00",
    "0000-12-31T23:00:00-02:00": "0001-01-01T01:00:00",
    "0001-01-01T00:00:00+01:00": "0001-01-01T00:00:00",
    "9999-12-31T23:59:59.9999999Z": "9999-12-31T23:59:59.999999",
    "9999-12-31T23:59:59-05:00": "9999-12-31T23:59:59.999999",
}


@pytest.mark.parametrize("reader", READERS)
def test_a_time_is_read_as_the_nearest_that_can_be_held(reader):
    read = {text: READERS[reader](text).astimezone(UTC).isoformat() for text in TIMES}
    assert read == {text: f"{utc}+00:00" for text, utc in TIMES.items()}


@pytest.mark.parametrize("reader", READERS)
def test_what_rfc_3339_forbids_is_refused(reader):
    for text in ("2016-12-31T12:00:60Z", "2016-12-31T23:59:61Z", "0000-02-30T00:00:00Z"):
        with pytest.raises(Invalid):
            READERS[reader](text)


@given(st.datetimes(), st.text("09", min_size=1, max_size=12))
def test_no_fraction_moves_a_time_out_of_its_second(when, digits):
    second = when.replace(microsecond=0, tzinfo=UTC)
    for read in READERS.values():
        assert timedelta(0) <= read(f"{second.isoformat()[:19]}.{digits}Z") - second < timedelta(seconds=1)


def test_a_unix_time_is_not_rounded_up_either():
    assert parse_date("time", "1577923199.9999999") == datetime(2020, 1, 1, 23, 59, 59, 999_999, UTC)


def test_a_time_in_the_users_own_text_stays_as_it_is():
    time = "2016-12-31T23:59:60.1234567+00:00"
    text = {"context": {"a": '}"', "occurred_at": time}, "note": json.dumps({"occurred_at": time})}
    body = json.dumps([created("ann", "a", **text, occurred_at=time)], indent=1).replace("+", "\\u002B")
    (event,) = decode_events(body.encode())
    assert {"context": event.context, "note": event.note} == text
    assert event.occurred_at == datetime(2016, 12, 31, 23, 59, 59, 999_999, UTC)
    assert convert(text["context"], dict) == text["context"]


async def test_the_first_and_the_last_time_work_in_every_route_that_takes_one(api):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc", occurred_at="2020-01-02T00:00:00Z"))
    first, last = "0000-01-01T00:00:00+23:59", "9999-12-31T23:59:59.9999999-23:59"
    times = first, "2020-01-01T23:59:59.9999999Z", last
    assert [await ledger.allows("ann", "read", "doc", at=at) for at in times] == [False, False, True]
    assert len((await ledger.get("events", since=first, until=last, resource="doc"))["events"]) == 1
    assert (await ledger.get("activity", since=first, until=last, step="year"))["buckets"]
    forever = await ledger.with_new_token("check", expires_at=last)
    assert await forever.allows("ann", "read", "doc")
