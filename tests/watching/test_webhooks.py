import json
from datetime import UTC, datetime

import pytest

from ledger.watching.webhooks import Webhook, body_of

NAME = "R&D <!channel> <http://a.test|b> ```\n@all \u202e"


def chat_text(text, format):
    webhook = Webhook("id", "alert.public", datetime.now(UTC), {"ledger": "docs", "text": text})
    return json.loads(body_of(webhook, format))["text"]


@pytest.mark.parametrize(
    ("format", "shown"),
    [
        ("slack", "R&amp;D &lt;!channel&gt; &lt;http://a.test|b&gt;"),
        ("mattermost", r"R&D \u003c!channel> \u003chttp://a.test|b>"),
    ],
)
def test_a_name_cannot_leave_its_code_block_or_become_a_mention_or_a_link(format, shown):
    assert chat_text(NAME, format).split("\n") == [
        "```",
        rf"[docs] {shown} \u0060\u0060\u0060\u000a@all \u202e",
        "```",
    ]


def test_a_long_text_stays_within_one_post_and_keeps_its_end():
    text = chat_text("<" * 9000 + " Entry 7", "mattermost")
    assert len(text) < 4000
    assert text.endswith(" Entry 7\n```")
