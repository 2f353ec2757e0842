"""Display names over plain HTTP."""


async def set_names(ledger, principal, name, *aliases, **options):
    body = {"names": [{"principal": principal, "name": name, "aliases": aliases}], **options}
    return await ledger.ok("POST", "names", body)


async def erase(ledger, principal):
    return await ledger.ok("POST", "names/erasures", {"principal": principal})


async def names_of(ledger):
    """Return each principal's name and aliases, as one list."""
    listed = await ledger.pages("names", "names", limit=2)
    return {each["principal"]: [each.get("name"), *each.get("aliases", ())] for each in listed}


async def look_up(ledger, text, sought="principal"):
    answer = await ledger.ok("POST", "names/lookup", {"terms": [{"text": text, "sought": sought}]})
    return [match["id"] for match in answer["matches"][0]]
