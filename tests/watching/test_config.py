import pytest

from ledger.model.errors import Invalid
from ledger.watching.config import read_config
from tests.support.receivers import SECRET

CHAT = "[receivers.chat]\nformat = 'slack'\nurl = 'http://127.0.0.1/hush'\n"


def read(tmp_path, text):
    (tmp_path / "watch.toml").write_text(text, encoding="utf-8-sig", newline="\r\n")
    return read_config(tmp_path / "watch.toml")


def test_a_receiver_gets_every_rule_by_default_and_secrets_can_be_variables(tmp_path, monkeypatch):
    monkeypatch.setenv("HOOK", SECRET)
    (chat,), _ = read(tmp_path, f"{CHAT}secret = 'env:HOOK'\n[rules.hr]\nwhen = 'access'\nunder = 'hr'")
    assert list(chat.rules) == ["public", "admin", "flagged", "refused", "backdated", "hr"]
    assert chat.hears_of_integrity
    assert chat.keys == [b"a key for the tests, of 32 bytes"]


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("", "receivers: there are none"),
        (CHAT + "[rule.hr]", "rule: is not a known field"),
        (CHAT + "rule = ['public']", "receivers.chat.rule: is not a known field"),
        (CHAT + "rules = ['pubilc']", "receivers.chat.rules: 'pubilc' is not one of public, admin"),
        (CHAT + "rules = []", "receivers.chat.rules: expected array of length >= 1"),
        (CHAT + "[rules.hr]\nwhen = 'acess'", "rules.hr.when: invalid enum value 'acess'"),
        (CHAT + "[rules.hr]\nwhen = 'public'\nfolder = 'hr'", "rules.hr.folder: is not a known field"),
        (CHAT + "rules = ['admin']\n[rules.hr]\nwhen = 'public'", "rules.hr: is among no receiver's rules"),
        (CHAT + "secret = 'hush!'", "receivers.chat.secret: is not base64"),
        (CHAT + "secret = 'hush'", "receivers.chat.secret: is shorter than 24 bytes"),
        (CHAT + "secret = 'env:NO_SUCH_VARIABLE'", "names a variable that is not set"),
        (CHAT + "secret = hush", "is not valid TOML"),
        (CHAT.replace("slack", "standard"), "receivers.chat.secret: is missing"),
        (CHAT.replace("http:", "htp:"), "receivers.chat.url: is not an http or https URL"),
    ],
)
def test_a_mistake_is_named_and_no_secret_is_repeated(tmp_path, text, error):
    with pytest.raises(Invalid) as raised:
        read(tmp_path, text)
    assert error in str(raised.value)
    assert "hush" not in str(raised.value)
