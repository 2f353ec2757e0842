import json
from html.parser import HTMLParser

import pytest

from ledger.model.errors import Tampered
from ledger.proofs.note import Verifier
from ledger.proofs.receipt import check_receipt
from ledger.proofs.signed_archive import sign_archive
from ledger.service.evidence import answer, making, page
from ledger.service.evidence.file import open_evidence
from ledger.service.evidence.subjects import SUBJECTS
from ledger.wire.evidence import FORMS, POSTED_FORMS
from ledger.wire.ledgers import Receipt
from tests.support.api import added, created, granted, revoked, updated
from tests.support.evidence import forged, key_of, members, recomputed, records
from tests.support.feeds import day, settled
from tests.support.names import erase, set_names
from tests.support.rotating import mirror, rotate

WHO = {"subject": "who", "action": "read", "resource": "plans"}


async def filled(api):
    ledger = await api.new_ledger()
    await ledger.apply(
        created("ann", "secret"),
        granted("ann", "secret", "group:lab", "read", note="merger"),
        created("ann", "plans"),
        added("system", "group:lab", "bob"),
        granted("ann", "plans", "group:lab", "read"),
        granted("ann", "plans", "group:lab", "write"),
        granted("ann", "secret", "cy", "read", note="merger"),
    )
    return ledger


@pytest.fixture(scope="module")
async def ledger(api):
    return await filled(api)


def cited(data):
    return [json.loads(line)["position"] for line in members(data)["entries.jsonl"].splitlines()]


def test_every_subject_that_can_be_asked_for_is_answered():
    assert list(SUBJECTS) == [*FORMS, *POSTED_FORMS]


async def test_a_file_holds_the_answer_and_just_the_entries_behind_it(ledger):
    reply = await ledger.call("GET", "evidence", **WHO)
    assert reply.headers["Content-Disposition"] == f'attachment; filename="{ledger.name}-who-7.zip"'
    assert [(each["user"], each["entries"]) for each in records(reply.body)] == [
        ("user:ann", "3"),
        ("user:bob", "4 5"),
    ]
    assert cited(reply.body) == [3, 4, 5]
    assert not any(word in data for data in members(reply.body).values() for word in (b"secret", b"merger"))


async def test_a_proof_with_the_checkpoint_after_it_is_a_receipt(ledger):
    files = members(await ledger.get("evidence", **WHO))
    proof = files["proofs.txt"].split(b"\n\n")[1] + b"\n\n" + files["checkpoint"]
    receipt = Receipt(files["entries.jsonl"].splitlines()[1], proof.decode())
    assert check_receipt(receipt, await key_of(ledger)).event.member == "user:bob"


async def test_the_entry_that_first_mentioned_a_group_is_not_cited_for_a_question_about_the_group(ledger):
    asked = {"principal": "user:cy", "action": "read", "resource": "group:lab"}
    assert 2 in [step["position"] for step in (await ledger.get("check", explain=True, **asked))["because"]]
    assert cited(await ledger.get("evidence", subject="why", **asked)) == []


async def test_a_holding_cites_the_grant_of_each_of_its_actions(ledger):
    data = await ledger.get("evidence", subject="holdings", under="plans", principal="user:bob")
    assert [(each["actions"], each["entries"]) for each in records(data)] == [("read write", "4 5 6")]


async def test_any_changed_added_or_removed_byte_fails(ledger):
    data = await ledger.get(
        "evidence", subject="check", principal="user:ann", action="read", resource="plans"
    )
    key = await key_of(ledger)
    assert open_evidence(data, key).statement.summary == ["Yes."]
    for index in range(len(data) + 1):
        before, byte, after = data[:index], data[index : index + 1], data[index + 1 :]
        changed = bytes(each ^ (1 << index % 8) for each in byte)
        for damaged in {before + changed + after, before + b"\n" + byte + after, before + after} - {data}:
            with pytest.raises(Tampered):
                open_evidence(damaged, key)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("evidence.html", b"<tr><td", b"<tr hidden><td", "evidence.html: does not show"),
        ("answer.csv", b"user:bob,", b"user:eve,", "evidence.html: does not show"),
        ("answer.csv", b"user:bob,", b"=1+1,", "answer.csv: is not a table"),
        ("answer.csv", b",4 5", b",4", "entries.jsonl: does not have just the 2 entries"),
        ("answer.csv", b",4 5", b",4 99", "beyond known_at"),
        ("entries.jsonl", b"user:bob", b"user:eve", "does not lead from the entry at position 4"),
        ("proofs.txt", b"index 4", b"index 2", "lacks the proof of the entry at position 4"),
        ("statement.json", b'"known_at": 7', b'"known_at": 8', "is not about the log"),
        ("statement.json", b'"known_at": 7', b'"known_at": 1, "known_at": 7', "is not spelt"),
    ],
)
async def test_even_the_key_holder_cannot_have_members_disagree(shared_node, ledger, name, old, new, cause):
    files = members(await ledger.get("evidence", **WHO))
    files[name] = files[name].replace(old, new)
    with pytest.raises(Tampered, match=cause):
        open_evidence(
            sign_archive(shared_node.service.keyring.signer_of(ledger.name), files), await key_of(ledger)
        )


@pytest.mark.parametrize(
    ("lie", "cause"),
    [
        ({"edit": lambda lines: lines[:1]}, "leaves out 1 of its rows, the first being 'user:bob'"),
        ({"edit": lambda lines: [*lines, b"user:eve,she may,5\r\n"]}, "has made up or changed 1"),
        ({"edit": lambda lines: [lines[0], lines[1].replace(b",4 5", b",5")]}, "leaves out 1 .* changed 1"),
        ({"summary": ["Nobody."]}, "the page should say: .* 2 known users"),
        ({"parameters": {"action": "read", "resource": "absent"}}, "its question has no answer"),
        ({"parameters": {"action": "read", "resource": "plans", "under": "x"}}, "does not go with who"),
    ],
)
async def test_only_a_mirror_shows_what_the_key_holder_left_out(shared_node, ledger, tmp_path, lie, cause):
    data = await forged(shared_node, ledger, await ledger.get("evidence", **WHO), **lie)
    key = await key_of(ledger)
    await mirror(ledger, tmp_path, key.vkey)
    open_evidence(data, key)
    with pytest.raises(Tampered, match=cause):
        await recomputed(data, tmp_path, key)


async def test_a_mirror_warns_of_an_answer_that_stops_short_of_what_had_happened(api, tmp_path):
    ledger = await api.new_ledger(mode="record")
    await ledger.apply(
        created("ann", "plans", occurred_at=day(1)), updated("ann", "plans", occurred_at=day(9))
    )
    files = [await ledger.get("evidence", **WHO, at=at) for at in (day(2), day(5), 2)]
    await ledger.apply(granted("ann", "plans", "bob", "read", occurred_at=day(3)))
    await settled(ledger)
    files.append(await ledger.get("evidence", **WHO, known_at=2))
    key = await key_of(ledger)
    await mirror(ledger, tmp_path, key.vkey)
    warning = (
        "the answer goes by the entries up to 2. The mirror has later ones, up to 3, about the same time or "
        "earlier, and with those the answer is different"
    )
    assert [await recomputed(data, tmp_path, key) for data in files] == [[], [warning], [], [warning]]


async def test_the_present_is_without_access_whose_end_is_due(api):
    ledger = await api.new_ledger(mode="record")
    await ledger.apply(
        created("ann", "plans", occurred_at=day(1)),
        granted("ann", "plans", "bob", "read", occurred_at=day(2), expires_at=day(4)),
    )
    for at, users in ((None, ["user:ann"]), (day(3), ["user:ann", "user:bob"]), (day(4), ["user:ann"])):
        assert [each["user"] for each in records(await ledger.get("evidence", **WHO, at=at))] == users


async def test_evidence_from_before_and_after_a_rotation_verifies_by_the_first_key(node, tmp_path):
    ledger = await filled(node.api)
    first = (await ledger.get())["vkey"]
    before = await ledger.get("evidence", **WHO)
    await rotate(node)
    await ledger.apply(revoked("ann", "plans", "group:lab"))
    after = await ledger.get("evidence", **WHO)
    await mirror(ledger, tmp_path / "copy", first)
    for number, data in enumerate((before, after), 1):
        assert open_evidence(data, Verifier.parse(first)).checkpoint.key_number == number
        assert await recomputed(data, tmp_path / "copy", Verifier.parse(first)) == []


async def test_names_go_in_only_when_asked_for_and_never_once_erased(api):
    ledger = await filled(api)
    for user, name in (("user:bob", "Bo Ray"), ("user:cy", "Cy Oak")):
        await set_names(ledger, user, name, f"{user[5:]}@example.com")

    async def text(**query):
        return b"".join(members(await ledger.get("evidence", **query)).values())

    assert b"Bo Ray" not in await text(**WHO)
    assert b"bob@" not in await text(subject="what", principal="bob@example.com", action="read")
    named = await text(**WHO, names=True)
    assert [word in named for word in (b">Bo Ray<", b"bob@", b"Cy Oak", b"salt")] == [
        True,
        False,
        False,
        False,
    ]
    await erase(ledger, "user:bob")
    assert b"Bo Ray" not in await text(**WHO, names=True, at=7)


async def test_names_stay_text_on_the_page_and_in_the_csv(api):
    ledger = await api.new_ledger()
    id = '=cmd|"x"</title><script>alert(1)</script>'
    await ledger.apply(created("ann", id, note="<img src=x>\u202e"))
    await set_names(ledger, "user:ann", "<script>")
    data = await ledger.get("evidence", subject="holdings", under=id, names=True)
    html = members(data)["evidence.html"].decode()
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append(tag)
    parser.feed(html)
    assert {"table", "script", "img", "link"} & set(tags) == {"table"}
    assert "&lt;img src=x&gt;[U+202E]" in html
    assert records(data)[0]["resource"] == f"'{id}"
    open_evidence(data, await key_of(ledger))


async def test_no_name_takes_the_place_of_an_action(api):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "plans", name="Plans"), created("ann", "read", name="never see"))
    data = await ledger.get("evidence", **WHO, names=True)
    assert open_evidence(data, await key_of(ledger)).statement.names == {"plans": "Plans"}


async def test_the_page_warns_of_a_name_that_was_never_seen_and_suggests_no_other(ledger):
    html = members(await ledger.get("evidence", subject="what", principal="user:bobb", action="read"))
    assert b"had never seen <bdi>user:bobb</bdi>" in html["evidence.html"]
    assert b"user:bob<" not in html["evidence.html"]


async def test_a_page_that_is_cut_short_says_so(ledger, monkeypatch):
    monkeypatch.setattr(page, "SHOWN_ROWS", 1)
    data = await ledger.get("evidence", **WHO)
    assert b"the first 1 of 2 rows" in members(data)["evidence.html"]
    assert len(records(data)) == 2


async def test_a_token_that_cannot_read_whole_entries_gets_none(api, ledger):
    for scope, limits in (("check", {}), ("audit", {"user": "user:ann"}), ("audit", {"ledger": "system"})):
        token = await ledger.with_new_token(scope, **{"ledger": ledger.name} | limits)
        assert (await token.call("GET", "evidence", **WHO)).status == 403


@pytest.mark.parametrize(
    ("query", "status", "cause"),
    [
        ({"subject": "whom"}, 422, "subject: 'whom' is not one of check, why"),
        ({"action": None}, 422, "action: is missing, and who needs it"),
        ({"under": "plans"}, 422, "under: does not go with who"),
        ({"at": "2999-01-01T00:00:00Z"}, 422, "at: has not come yet"),
        ({"at": 5, "known_at": 4}, 422, "at: position 5 lies beyond known_at"),
        ({"known_at": 99}, 422, "known_at: lies beyond the checkpoint"),
        ({"resource": "absent"}, 404, "there is no 'absent'"),
        ({"witnessed": True}, 404, "no witness has cosigned"),
    ],
)
async def test_a_question_that_cannot_be_vouched_for_is_refused(ledger, query, status, cause):
    reply = await ledger.call("GET", "evidence", **WHO | query)
    assert (reply.status, cause in reply.detail) == (status, True), reply.detail


@pytest.mark.parametrize(
    ("module", "limit", "value", "status"),
    [
        (answer, "MAX_ROWS", 1, 413),
        (answer, "MAX_ENTRIES", 2, 413),
        (answer, "MAX_CSV_BYTES", 99, 413),
        (making, "MAX_AT_ONCE", 0, 429),
    ],
)
async def test_past_a_limit_there_is_no_file(ledger, monkeypatch, module, limit, value, status):
    monkeypatch.setattr(module, limit, value)
    assert (await ledger.call("GET", "evidence", **WHO)).status == status
