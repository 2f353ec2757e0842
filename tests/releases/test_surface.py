"""Nothing goes that a release made public. The files in surfaces/ come from `surface.py`."""

import json

import pytest

from tests.releases.release import LAST_RELEASE, TODAY
from tests.releases.surface import PINNED, breaks, surface_of

CHECK = "route GET /v1/ledgers/{ledger}/check"


def pinned(revision):
    return json.loads((PINNED / f"{revision}.json").read_text())


async def test_all_that_a_release_made_public_is_still_there(database, tmp_path):
    today = await surface_of(TODAY, tmp_path, database)
    revisions = {LAST_RELEASE, *(path.stem for path in PINNED.glob("*.json"))}
    found = [f"{revision}: {each}" for revision in revisions for each in breaks(pinned(revision), today)]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("thing", "trait"),
    [
        (CHECK, "scope check"),
        (f"{CHECK} query consistency", "value cached"),
        (f"{CHECK} 200", "always has allowed"),
        ("route POST /v1/tokens body .expires_at", "takes string"),
        ("command acl-ledger check argument 4", "takes a value"),
        ("command acl-ledger serve --log-format", "choice json"),
        ("command acl-ledger token issue --scope", "variable ACL_LEDGER_SCOPE"),
        ("python ledger.client.Ledger.events", "takes subtree"),
        ("python projections.custom.Row", "has deny"),
        ("metric acl_ledger_witness_lag_entries", "label witness"),
        ("view projections.acl", "column 3: principal text"),
    ],
)
def test_losing_a_thing_or_a_trait_is_a_break(thing, trait):
    before, after = pinned(LAST_RELEASE), pinned(LAST_RELEASE)
    after[thing].remove(trait)
    assert breaks(before, after) == [f"{thing}: lost `{trait}`"]
    del after[thing]
    assert breaks(before, after) == [f"{thing}: is gone"]


def test_a_new_demand_is_a_break():
    assert breaks({CHECK: []}, {CHECK: ["needs query at"]}) == [f"{CHECK}: now needs query at"]


def test_additions_and_dropped_demands_are_no_break():
    after = {CHECK: ["scope check", "is open"], "route GET /new": ["needs query at"]}
    assert breaks({CHECK: ["scope check", "needs query action"]}, after) == []
