"""Whatever a page names exists, and its lists of routes and commands are the code's."""

import re

import pytest

from ledger.api.app import create_app, declared_routes
from ledger.api.http.routing import LEDGER
from ledger.cli import command
from tests.support.pages import FENCED, PAGES, ROOT, code_spans, name_of, prose, table_under

REFERENCE = ROOT / "docs/reference"
SOURCE = ("bench", "client", "ledger", "projections", "tests")

for_each_page = pytest.mark.parametrize("page", PAGES, ids=name_of)


def links(page):
    """The file and the anchor of each link within the repository."""
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def without_parameter_names(path):
    return re.sub(r"\{[^}]*\}", "{}", path)


def routes_in(cell):
    """Read "`GET L/acl`, `L/who`", in which a method holds until the next."""
    method = None
    for span in code_spans(cell):
        *named, path = span.split()
        method = named[0] if named else method
        yield method, without_parameter_names(re.sub(r"\bL\b", LEDGER, path).replace("//", "/"))


@pytest.fixture(scope="module")
def top_command():
    return command()


@for_each_page
def test_every_link_and_every_named_file_exists(page):
    for target, anchor in links(page):
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{target.name}#{anchor}"
    for path in re.findall(
        r"`((?:ledger|projections|tests|migrations|bench)/[\w/.-]+\.(?:py|sql))`", prose(page)
    ):
        assert (ROOT / path).exists() or (page.parent / path).exists(), path


def test_every_page_can_be_reached_from_the_index():
    reached, waiting = set(), {ROOT / "docs/README.md"}
    while waiting:
        reached |= waiting
        waiting = {target for page in waiting for target, _ in links(page) if target in PAGES} - reached
    assert set(ROOT.glob("docs/**/*.md")) - reached == set()


def test_every_page_that_the_source_names_exists():
    files = [file for folder in SOURCE for file in (ROOT / folder).rglob("*.py")]
    named = {path for file in files for path in re.findall(r"\bdocs/[\w/-]+\.md", file.read_text("utf-8"))}
    assert {path for path in named if not (ROOT / path).exists()} == set()


def test_the_list_of_routes_has_each_route_with_its_scope(shared_node):
    served = {
        (route.method, without_parameter_names(route.resource.canonical)): "none"
        for route in create_app(shared_node.service).router.routes()
        if route.method != "HEAD"
    }
    served |= {
        (route.method, without_parameter_names(route.path)): route.scope for route in declared_routes()
    }
    rows = table_under("Routes", REFERENCE / "api.md")
    assert sorted(route for row in rows for route in routes_in(row[0])) == sorted(served)
    for routes, scopes, _ in rows:
        assert {served[route] for route in routes_in(routes)} == set(re.findall(r"\w+", scopes)), routes


def test_the_list_of_commands_has_each_command(top_command):
    listed = [
        name for row in table_under("All commands", REFERENCE / "cli.md") for name in code_spans(row[1])
    ]
    assert sorted(listed) == sorted(top_command.commands)


@for_each_page
def test_every_command_on_a_page_exists_and_has_the_flags_that_it_is_given(page, top_command):
    blocks = [block["code"] for block in FENCED.finditer(page.read_text("utf-8"))]
    code = "\n".join([*blocks, *code_spans(prose(page))]).replace("\\\n", " ")
    for line in re.findall(r"(?:^ *|\$ |\$\(|[|&] |bin/)acl-ledger ([a-z][^|&#)\n]*)", code, re.M):
        if line.startswith(("is listening", "snapshot ", "hand-over 1", "succession ")):
            continue  # What a node prints, and the first lines of what it signs.
        words = line.split()
        assert words[0] in top_command.commands, line
        named, flags = top_command, {"--help"}
        for word in words:
            if word in getattr(named, "commands", ()):
                named = named.commands[word]
                flags |= {name for each in named.params for name in (*each.opts, *each.secondary_opts)}
        assert set(re.findall(r"(?<= )--[a-z-]+", line)) <= flags, line
