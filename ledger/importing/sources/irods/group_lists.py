"""Lists of groups and their members: what `iadmin lg` prints, or lines of a group and its members."""

import re
from collections.abc import Iterator
from functools import partial

from ledger.disk.spill import in_batches
from ledger.importing.diagnostics import BadInput, SourceLocation
from ledger.importing.dump import Members
from ledger.importing.input.text import Document
from ledger.importing.sources.irods.listing import COLOUR, is_listing
from ledger.model.names import quoted

_LINES_AT_ONCE = 10_000
_HEADING = re.compile(r"(?im)^.{0,200}?(?:members of group|i(?:group)?admin lg) +([^\s:]+):?\s*$")
_NO_DATA = re.compile(r"(?i)#.*|no rows found|.*i(group)?admin lg|\W*group\w*\W+(member|user)\w*\W*")
_NAME = r"[\w@.+-]++(?:#[\w.-]++)?"
_GROUP_AND_MEMBERS = re.compile(rf"{_NAME} *[:,;\t](?:[\s,;]++|{_NAME})*")


def is_group_list(document: Document) -> bool:
    return "group" in document.file.base_name or bool(_HEADING.search(_as_shown(document.start[:10_000])))


def listing_and_groups(document: Document) -> tuple[Document, Document]:
    """Split a document into its listing and its group list. Each keeps its line numbers."""
    file = document.file
    if not is_listing(document) and is_group_list(document):
        return Document(file, ""), document
    if not any("Members of group" in _as_shown(block) for block in document.blocks()):
        return document, Document(file, "")
    return Document(file, partial(_part, document, False)), Document(file, partial(_part, document, True))


def _part(document: Document, of_groups: bool) -> Iterator[str]:
    in_group = False
    end = ""
    for lines in in_batches(document.lines(), _LINES_AT_ONCE):
        kept = []
        for line in lines:
            is_heading = not line.startswith("  ") and bool(_HEADING.match(_as_shown(line)))
            in_group = is_heading or (in_group and "/" not in line)
            kept.append(line if in_group == of_groups else "")
        yield end + "\n".join(kept)
        end = "\n"


def read_groups(document: Document, groups: dict[str, Members | None]) -> None:
    """Read `iadmin lg GROUP` for each group, lines of a group and its members, or names of groups alone."""
    under_heading = None
    for number, line in enumerate(document.lines(), 1):
        if not line:
            continue
        location = SourceLocation(document.file.name, number)
        text = _as_shown(line).replace('"', "").strip().removeprefix("g:")
        if heading := _HEADING.match(text):
            under_heading = groups[heading[1]] = Members(location, set())
        elif not text.strip(",;") or _NO_DATA.fullmatch(text):
            continue
        elif re.fullmatch(_NAME, text) and under_heading:
            under_heading.ids.add(text)
        elif re.fullmatch(_NAME, text):
            groups.setdefault(text, None)
        elif _GROUP_AND_MEMBERS.fullmatch(text) and not under_heading:
            group, *names = re.findall(_NAME, text)
            members = groups[group] = groups.get(group) or Members(location, set())
            members.ids.update(names)
        else:
            raise BadInput(location, f"expected a name, or GROUP: MEMBER MEMBER, got {quoted(text)}")


def _as_shown(text: str) -> str:
    """Give text as a terminal or a web page shows it. No name of a user or a group has what this changes."""
    return COLOUR.sub("", text).replace("\xa0", " ").replace("\0", "")
