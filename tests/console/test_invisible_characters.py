import re

from tests.support.api import added, created, granted

UNSEEN = "\u200b\u200d\u034f\u180e\u206a\u3164\U000e0041\u202e"


async def test_no_page_has_an_invisible_character_but_in_what_a_form_sends_back(console_node, visitor):
    word = f"x{UNSEEN}"
    rights = {"read": [], "write": [], "manage": [], word: []}
    ledger = await console_node.api.new_ledger(mode="record", rights=rights)
    await ledger.apply(
        created(word, word, word, name=word),
        added("system", f"group:{word}", word),
        granted("cy", word, f"group:{word}", "read", word, note=word, context={word: word}, id=word),
    )
    auditor = await visitor(ledger)
    pages = [page for page in await auditor.crawl("", "/entry?position=3", each=1) if page.tags]
    assert len(pages) > 10
    for page in pages:
        assert set(UNSEEN).isdisjoint(re.sub(' value="[^"]*"', "", page.body.decode())), page.url

    page = await auditor.ok("periods", id=word)
    assert "x[U+200B][U+200D][U+034F][U+180E][U+206A][U+3164][U+E0041][U+202E]" in page.text
    assert word in [attributes.get("value") for tag, attributes in page.tags if tag == "input"]
