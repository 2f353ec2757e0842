from tests.support.api import created, updated


async def test_the_command_and_the_client_search_the_history(api, client, command):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "doc", id="e-1"), updated("ann", "doc", context={"ip": "10.0.0.7"}))
    for flags, keywords, positions in [
        (["--event-id", "e-1"], {"event_id": "e-1"}, [1]),
        (["--context", "ip=10.0.0.7"], {"context": "ip=10.0.0.7"}, [2]),
        (["--client", "nobody"], {"client": "nobody"}, []),
        (["--no-edits"], {"edits": False}, [0, 1]),
    ]:
        _, *lines = (await command("history", ledger.name, *flags)).out.splitlines()
        assert [int(line.split()[0]) for line in lines] == positions
        assert [item.position async for item in client.ledger(ledger.name).events(**keywords)] == positions
    assert await client.ledger(ledger.name).activity(known_at=0) == []
