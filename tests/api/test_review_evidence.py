import pytest

from ledger.model.errors import Tampered
from ledger.service.evidence import page
from ledger.service.evidence.file import open_evidence
from tests.support.api import revoked
from tests.support.evidence import forged, key_of, members, recomputed, records
from tests.support.reviews import LAB, Reviewing
from tests.support.rotating import mirror


@pytest.fixture(scope="module")
async def ledger(api):
    """Review 1 opens at 11, is overruled at 14 and signed off at 17. Review 2 is of something else."""
    ledger = await api.new_ledger()
    await ledger.apply(*LAB)
    review = await Reviewing.open(ledger, under="lab")
    await Reviewing.open(ledger, under="elsewhere")
    await review.decide("keep", "row scan user:dee")
    await review.decide("revoke", "row scan user:dee", "membership group:staff user:cy", note="Left")
    await ledger.apply(revoked("ann", "scan", "dee"))
    await review.finish()
    return ledger


async def test_a_review_has_its_decisions_its_sign_off_and_nothing_from_elsewhere(ledger):
    data = await ledger.get("evidence", subject="review", review=1)
    evidence = open_evidence(data, await key_of(ledger))
    signed, *totals = evidence.statement.summary
    assert signed.startswith("Signed off by admin at ")
    assert totals == ["Of 5 items, 3 kept, 2 revoked and 0 undecided.", "Revoked but still in force: 1."]
    columns = ("decision", "principal", "note", "since_then", "entries")
    assert [tuple(map(each.get, columns)) for each in records(data)[:2]] == [
        ("revoke", "user:cy", "Left", "same", "6 14"),
        ("revoke", "user:dee", "Left", "gone", "9 14"),
    ]
    assert list(evidence.entries) == [1, 5, 6, 8, 9, 11, 13, 14, 16, 17]
    assert not any(word in each for each in members(data).values() for word in (b"elsewhere", b"user:eve"))


async def test_a_mirror_recomputes_a_review_as_it_stood_at_any_entry(ledger, tmp_path):
    key = await key_of(ledger)
    await mirror(ledger, tmp_path, key.vkey)
    for known_at in range(11, 18):
        data = await ledger.get("evidence", subject="review", review=1, known_at=known_at)
        is_open = open_evidence(data, key).statement.summary[0] == "Not signed off."
        assert is_open == bool(await recomputed(data, tmp_path, key)) == (known_at < 17)


@pytest.mark.parametrize(
    ("lie", "cause"),
    [
        ({"edit": lambda lines: lines[1:]}, "leaves out 1 of its rows, the first being 'revoke'"),
        ({"also_cited": [11, 17]}, "it should cite other entries"),
        ({"remarks": ["It covers the whole ledger."]}, "should say: .* It covers lab and all below it"),
    ],
)
async def test_a_mirror_catches_a_review_that_was_tidied_up(shared_node, ledger, tmp_path, lie, cause):
    data = await forged(shared_node, ledger, await ledger.get("evidence", subject="review", review=1), **lie)
    key = await key_of(ledger)
    await mirror(ledger, tmp_path, key.vkey)
    with pytest.raises(Tampered, match=cause):
        await recomputed(data, tmp_path, key)


async def test_a_page_that_is_cut_short_keeps_the_sign_off(ledger, monkeypatch):
    monkeypatch.setattr(page, "SHOWN_ENTRIES", 1)
    assert (
        b"review.signed_off"
        in members(await ledger.get("evidence", subject="review", review=1))["evidence.html"]
    )


@pytest.mark.parametrize("query", [{"review": 3}, {"review": 1, "known_at": 10}])
async def test_there_is_none_of_a_review_that_had_not_been_opened(ledger, query):
    assert (await ledger.call("GET", "evidence", subject="review", **query)).status == 404
