"""The reader of pages notices when a page is wrong."""

import pytest

from tests.support.following import reading


async def follow(text, tmp_path):
    (page := tmp_path / "page.md").write_text(text, "utf-8")
    async with reading(tmp_path / "home", {}, {}) as reader:
        await reader.follow(page)


@pytest.mark.parametrize(
    "text",
    [
        "```console\n$ A='one\ntwo'\n$ echo \"$A\" >&2\no…e\ntwo\n```",
        "```console\n$ seq 4\n1\n…\n4\n$ false  # exits with 1\n```",
        "1. Save it:\n\n   ```ini\n   # a.txt\n   b\n   ```\n\n```sh\ngrep b a.txt\n```",
        "<!-- not run: it fails -->\n```sh\nfalse\n```\n\n```sh\ntrue\n```",
    ],
)
async def test_a_true_page_passes(text, tmp_path):
    await follow(text, tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        "```console\n$ echo allowed\ndenied\n```",
        "```console\n$ seq 2\n…1\n```",
        "```console\n$ echo unmentioned >&2\n```",
        "```sh\nfalse && true\ntrue\n```",
        "```sh\nfalse | cat\n```",
        "```sh\ntrue  # exits with 1\n```",
        "```python\nassert False\n```",
        "No commands.",
    ],
)
async def test_a_false_page_fails(text, tmp_path):
    with pytest.raises(AssertionError, match=r"page\.md"):
        await follow(text, tmp_path)
