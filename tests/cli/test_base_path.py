from tests.support.api import created
from tests.support.reverse_proxy import node_below


async def test_commands_take_a_url_with_a_path(shared_node, command, tmp_path):
    ledger = await shared_node.api.new_ledger()
    await ledger.apply(created("ann", "doc"))
    async with node_below("/audit", shared_node) as (_, api):
        flags = "--url", f"{api.url}/"
        assert "doc" in (await command("history", ledger.name, *flags)).out
        assert (await command("mirror", ledger.name, tmp_path / "copy", *flags)).status == 0
