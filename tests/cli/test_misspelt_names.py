import json

import pytest

from tests.support.api import created, granted


@pytest.fixture(scope="module")
async def books(api):
    ledger = await api.new_ledger()
    await ledger.apply(created("ann", "/finance"), granted("ann", "/finance", "kit", "read"))
    return ledger.name


@pytest.mark.parametrize(
    "words",
    [
        "check kti read /finance",
        "what kti",
        "spans kti read /finance",
        "diff read --from 0 --principal kti",
        "report --principal kti",
        "history --actor kti",
        "export --principal user:kti -o {}/out",
    ],
)
async def test_a_command_says_once_which_name_is_unknown_and_suggests_another(
    command, books, tmp_path, words
):
    name, *rest = words.format(tmp_path).split()
    result = await command(name, books, *rest)
    assert result.status == (name == "check")
    assert result.err.count("Unknown: the ledger has never seen 'user:kti'. Did you mean 'user:kit'?\n") == 1


async def test_a_script_finds_the_unknown_name_in_the_json(command, books):
    answer = json.loads((await command("what", books, "kit", "--under", "finance", "--json")).out)
    assert answer["unknown"] == [{"field": "under", "name": "finance", "near": ["/finance"]}]


async def test_an_error_about_a_missing_resource_suggests_another(command, books):
    result = await command("who", books, "read", "/Finance")
    assert result.status == 2
    assert result.err.endswith("Did you mean '/finance'?\n")
