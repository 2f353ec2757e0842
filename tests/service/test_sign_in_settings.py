import re

import pytest

from ledger.model.errors import Invalid
from ledger.service.access.relying_party import RelyingParty
from ledger.service.access.sign_in_settings import read_sign_in_settings
from tests.support.pages import ROOT

EXAMPLE = re.search(r"```toml\n(.*?)```", (ROOT / "docs/reference/sign-in.md").read_text("utf-8"), re.S)[1]


def test_the_manuals_example_is_read_as_notepad_saves_it(tmp_path):
    (path := tmp_path / "sign-in.toml").write_text(EXAMPLE, "utf-8-sig", newline="\r\n")
    settings = RelyingParty(read_sign_in_settings(path)).settings
    assert [grant.scopes for grant in settings.grant] == [("audit",), ("review",)]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("https://", "http://", "expected an https URL"),
        ("groups = [", "group = [", "group"),
        ('groups = ["security"]', "", "names neither users nor groups"),
        ('["review"]', '["admin"]', "scopes"),
        ('["review"]', '["submit"]', "needs audit or review"),
        ('["acme"]', '["Acme"]', "lowercase"),
        ('["ann@', '["user:ann@', "without `user:`"),
        ("label =", 'algorithms = ["none"]\nlabel =', "expected one of RS256"),
        ("label =", "session_hours = 13\nlabel =", "session_hours"),
        ("label =", "label", "line"),
    ],
)
def test_a_mistake_is_refused_by_name(tmp_path, old, new, words):
    (path := tmp_path / "sign-in.toml").write_text(EXAMPLE.replace(old, new))
    with pytest.raises(Invalid, match=words):
        RelyingParty(read_sign_in_settings(path))
