import msgspec
import pytest

from ledger.exporting.sentences import Name, sentence, sentence_parts
from ledger.wire.history import Item
from tests.support.api import added, created, deleted, event, granted, revoked, updated

TIME = "2020-01-01T00:00:00Z"
READS = {"acl": [{"principal": "group:lab", "allow": ["read"], "deny": []}]}


def item(fields):
    logged = {"position": 1, "recorded_at": TIME, "effective_at": TIME, "client": "t", "outcome": "applied"}
    return msgspec.convert(logged | fields, Item)


SENTENCES = {
    "ann gave lab write on /atlas; before: read": granted(
        "ann", "/atlas", "group:lab", "write", before=READS
    ),
    "ann gave lab write on /p (9 more reached); before, here: read": granted(
        "ann", "/p", "group:lab", "write", recursive=True, reached=9, here={"before": READS}
    ),
    "ann gave bob read, not write on doc": granted("ann", "doc", "bob", "read", deny=["write"]),
    "ann denied everyone read on doc": granted("ann", "doc", "everyone", deny=["read"]),
    "ann tried to give role:ops read on doc": granted("ann", "doc", "role:ops", "read", outcome="refused"),
    "ann took all rights on doc from lab; before: read": revoked("ann", "doc", "group:lab", before=READS),
    "ann set the ACL of doc to a (r), b (r), c (r) and 1 more; before: lab (read)": event(
        "acl.replaced",
        "ann",
        resource="doc",
        acl=[{"principal": f"user:{name}", "allow": ["r"]} for name in "abcd"],
        before=READS,
    ),
    "system created file doc in top for bob": created("system", "doc", "file", parent="top", owner="bob"),
    "ann copied a to b": event("resource.copied", "ann", resource="b", source="a"),
    "ann created draft v2 of v1": event("draft.created", "ann", resource="v2", source="v1"),
    "ann edited doc; before: published": updated("ann", "doc", before={"status": "published"}),
    "ann renamed doc to B; before: A": event(
        "resource.renamed", "ann", resource="doc", name="B", before={"name": "A"}
    ),
    "ann moved doc to b; before: in a": event(
        "resource.moved", "ann", resource="doc", parent="b", before={"parent": "a"}
    ),
    "ann deleted top (recursive)": deleted("ann", "top", recursive=True),
    "ann published doc": event("resource.published", "ann", resource="doc"),
    "ann handed doc over to bob; before: no owner": event(
        "owner.changed", "ann", resource="doc", owner="bob", before={"owner": None}
    ),
    "ann turned inheritance off for doc": event("inheritance.changed", "ann", resource="doc", inherit=False),
    "ann added bob to lab": added("ann", "group:lab", "bob"),
    "ann removed bob from lab": event("member.removed", "ann", group="group:lab", member="bob"),
    "system issued the token 1a (ci: submit on rdm)": event(
        "token.issued", "system", token_id="1a", name="ci", scopes=["submit"], ledger="rdm"
    ),
    "system revoked the token 1a": event("token.revoked", "system", token_id="1a"),
    "user:system added user:a to b to group:everyone": added("user:system", "group:everyone", "user:a to b"),
}


@pytest.mark.parametrize("expected", SENTENCES)
def test_an_entry_reads_as_a_sentence(expected):
    assert sentence(item(SENTENCES[expected]), short=True) == expected


def test_names_are_whole_ids_that_a_page_can_link():
    joined = item(added("ann", "group:lab", "bob"))
    assert sentence(joined) == "user:ann added user:bob to group:lab"
    assert [p.id for p in sentence_parts(joined) if isinstance(p, Name)] == [
        "user:ann",
        "user:bob",
        "group:lab",
    ]
