"""A token that acts as `system` stops no program of the last release."""

import json

from tests.support.api import created


async def test_the_old_client_lists_it_and_the_old_verify_reads_past_it(old_release, node, tmp_path):
    api = node.api
    ledger = await api.new_ledger()
    importer = await ledger.with_new_token("submit", ledger=ledger.name, as_system=True)
    await importer.apply(created("system", "doc"))
    vkey = (await api.ledger("system").get())["vkey"]
    commands = [
        ["token", "list", "--json"],
        ["mirror", "system", tmp_path / "mirror"],
        ["verify", tmp_path / "mirror", "--vkey", vkey],
        ["replay", tmp_path / "mirror", "--vkey", vkey],
    ]
    env = {"ACL_LEDGER_URL": api.url, "ACL_LEDGER_TOKEN": api.token}
    results = await old_release.run_each(commands, env=env)
    assert [result for result in results if result.status] == []
    assert json.loads(results[0].out)["tokens"][-1]["scopes"] == ["submit"]
