"""The `review` commands."""

import csv
import io

from tests.support.reviews import LAB


async def test_a_review_goes_from_its_opening_to_its_revokes(api, command):
    ledger = await api.new_ledger()
    await ledger.apply(*LAB)

    async def review(verb, *arguments, status=0):
        result = await command("review", verb, ledger.name, *arguments)
        assert result.status == status, result.err
        return result.out + result.err

    assert "Opened review 1 at position 10. Items: 5," in await review("open", "Q3\u202e", "--under", "lab")
    listed = (await review("items", 1)).splitlines()
    assert "write on 3 resources, for 2 users" in listed[2]
    await review("decide", 1, "revoke", listed[1].split()[0], listed[5].split()[0], "--note", "=Gone")
    assert "3 of 5" in await review("sign-off", 1, status=2)
    await review("decide", 1, "keep", status=2)
    assert "Decided to keep 2." in await review("decide", 1, "keep", "--rest", "--item-kind", "membership")
    await review("decide", 1, "keep", "--rest")
    await review("sign-off", 1)
    assert "it needs a new owner" in await review("carry-out", 1, status=1)
    rows = list(csv.DictReader(io.StringIO(await review("items", 1, "--show", "revoked", "--csv"))))
    assert [(row["granted_by"], row["note"], row["today"]) for row in rows] == [
        ("user:ann", "'=Gone", "same"),
        ("user:ann", "'=Gone", "gone"),
    ]
    await review("carry-out", 1, "--new-owner", "zoe")
    assert (await review("list")).splitlines()[1].split()[:8] == [
        "1",
        r"Q3\u202e",
        "lab",
        "10",
        "5",
        "0",
        "2",
        "0",
    ]
