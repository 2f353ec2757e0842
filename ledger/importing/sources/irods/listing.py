"""The text that `ils -A` and `ils -Ar` print, of any iRODS version, as printed or as pasted.

    /zone/home/team:                                  a folder, whose block follows
            ACL - ann#zone:own   g:lab#zone:read_object
            Inheritance - Enabled
      notes.txt                                       a file in it
            ACL - ann#zone:own
      C- /zone/home/team/raw                          a subfolder, with no ACL

A paste loses the indent, so a line is known by its form and by the line after it: whatever stands
before an ACL line is the name of what has that ACL. A name that may be a stray line, or a piece of one
that was wrapped or cut, is marked as doubtful.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from ledger.disk.spill import in_batches
from ledger.importing.diagnostics import BadInput, Diagnostics, SourceLocation
from ledger.importing.input.text import Document
from ledger.importing.sources.irods.catalogue import (
    SPECIAL_COLLECTION,
    SPELLINGS,
    ListedGrant,
    ListedObject,
    tidy_path,
)
from ledger.model.names import MAX_NAME_BYTES, quoted

_LEVEL = "|".join(name.replace("_", r"[_\s]") for name in sorted(SPELLINGS, key=len, reverse=True))

_ENTRY = re.compile(rf"\s*(g:)?([^\s#]+#[^\s#:]+):({_LEVEL})(?:\s+|$)", re.IGNORECASE)
_ACL = re.compile(r"\s*ACL\s*[-\u2013\u2014](.*)", re.IGNORECASE)
_FLAG = re.compile(r"\s*Inheritance\s*[-\u2013\u2014]\s*(\w*)\s*$", re.IGNORECASE)
_SUBFOLDER = re.compile(r"\s*C-\s*(/.*)", re.IGNORECASE)
# What -l and -L print after the path of a linked or mounted collection.
_SPECIAL = re.compile(
    r"\s+(?:(?:link|mount)Point|(?:tar|haaw|msso)StructFile)$|\s+(?:linkPo|mountP|tarStr|haawSt|mssoSt)\s+/.*"
)
_ELISION = re.compile(r"[\[(<]?(?:\.{3,}|\u2026|snip)[\])>]?")
_LONG = re.compile(r"\s*\S+\s+\w+\s+\S+\s+\d+\s+\d{4}-\d\d-\d\d\.\d\d:\d\d (?:[&X? ] )?(.*)")
_PROMPT = re.compile(
    r"\s*(?:(?:\(\S+\) )?(?:\[[^\]]*\]|PS .*?|[^\s#]*) ?[$>%]|\[.*\]#|[^\s@]+@\S+#)(?:\s+(.*)|$)"
)
_COMMAND = re.compile(r"ils(?:\s+-\w+)*\s+(?:(/[^\s'\"]*)|(['\"])(/.*)\2)\s*(?:[|>#].*)?")
_PLAIN_NAME = re.compile(r"  [^\s/:][^/:]*")  # No path, and no line of -l, which has a time.
COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_PRINTED_ACL = " " * 8 + "ACL -"
_LINES_AT_ONCE = 10_000


def is_listing(document: Document) -> bool:
    return bool(
        re.search(r"(?im)(^|\r)\s{0,40}(ACL ?[-\u2013](.*#|\s*$)|Inheritance - )", document.start[:200_000])
    )


def read_listing(document: Document, diagnostics: Diagnostics) -> Iterator[ListedObject]:
    return _ListingParser(document, diagnostics).parse()


class _ListingParser:
    def __init__(self, document: Document, diagnostics: Diagnostics) -> None:
        self.unread = in_batches(enumerate(document.lines(), 1), _LINES_AT_ONCE)
        self.lines: list[str] = []  # Those that have been read and are not blank. The first are dropped.
        self.numbers: list[int] = []
        self.name = document.file.name
        self.diagnostics = diagnostics
        self.at = 0
        self.folder: str | None = None  # Whose block this is.
        self.asked: str | None = None  # The path in the last `ils` command.
        self.as_printed = False  # Whether this block has its white space exactly as `ils` gave it.
        self.ends_mid_line = False
        self.last: ListedObject | None = None  # What the line before named.
        self.stray = ""  # The line before, if it was no part of a listing.

    def parse(self) -> Iterator[ListedObject]:
        while self._peek():
            if self.at >= _LINES_AT_ONCE:
                del self.lines[: self.at], self.numbers[: self.at]
                self.at = 0
            if (plain := self._plain_file()) is not None:
                self.last = plain
                yield plain
                continue
            stray = self.stray
            self.stray = ""
            listed = self.last = self._subject()
            if listed is not None:
                self._doubt_after(stray, listed)
                self._read_details(listed)
                if len(listed.path) > MAX_NAME_BYTES:
                    raise BadInput(listed.location, f"the path is over the limit of {MAX_NAME_BYTES:,} bytes")
                if listed.has_block:
                    self.folder = listed.path
                if listed.entries is None and listed.inherit is None:
                    is_cut = not self._peek() and self.ends_mid_line
                    listed.is_doubtful |= is_cut or listed.has_block or not listed.is_folder
                    listed.has_block = False
                yield listed

    def _plain_file(self) -> ListedObject | None:
        """Take a file and its ACL, if they and the next are just as `ils` prints them. Nearly all are."""
        lines = self.lines[self.at : self.at + 4]
        if len(lines) < 4 or not self.as_printed or self.folder is None or self.stray:
            return None
        name, acl, next_name, next_acl = lines
        if not (acl.startswith(_PRINTED_ACL) and next_acl.startswith(_PRINTED_ACL)):
            return None
        if not (_PLAIN_NAME.fullmatch(name) and _PLAIN_NAME.fullmatch(next_name)):
            return None
        entries, _, unread = _scan(acl[len(_PRINTED_ACL) :])
        path = f"{self.folder.rstrip('/')}/{name[2:]}"
        if unread or len(path) > MAX_NAME_BYTES:
            return None
        listed = ListedObject(path, self._location(), False, entries=entries)
        self.at += 2
        return listed

    def _doubt_after(self, stray: str, listed: ListedObject) -> None:
        """Take into account that a stray line may be the start of the name on the next."""
        if stray.startswith("/") and listed.has_block and not listed.path.startswith(stray):
            raise BadInput(listed.location, f"may be the end of {quoted(stray)}; was a long line wrapped?")
        if stray and self.folder is not None and not listed.is_folder:
            listed.is_doubtful = True

    def _peek(self, ahead: int = 0) -> str:
        while self.at + ahead >= len(self.lines):
            if (batch := next(self.unread, None)) is None:
                return ""
            for number, line in batch:
                text = COLOUR.sub("", line) if "\x1b" in line else line
                if text.strip():
                    self.lines.append(text)
                    self.numbers.append(number)
            self.ends_mid_line = bool(text.strip())
        return self.lines[self.at + ahead]

    def _location(self) -> SourceLocation:
        return SourceLocation(self.name, self.numbers[self.at])

    def _subject(self) -> ListedObject | None:
        """Take one line, and give the folder or the file that it names, if any."""
        line = self._peek()
        location = self._location()
        if self._is_detail(line):
            if self.asked is None or self.folder is not None:
                raise BadInput(location, "no folder or file stands before this line")
            path = self.asked
            self.asked = None
            return ListedObject(tidy_path(path), location, is_folder=False)
        self.at += 1
        text = line.strip()
        has_acl = bool(_ACL.match(self._peek()))
        if text.startswith("/") and (has_acl or text.endswith(":")):
            is_printed_file = line.startswith("  /") and self._peek().startswith(_PRINTED_ACL)
            is_folder = text.endswith(":") and not is_printed_file
            self.folder = None
            self.as_printed = line == text and self._peek().startswith(_PRINTED_ACL)
            return ListedObject(
                tidy_path(text[:-1] if is_folder else text), location, is_folder, has_block=is_folder
            )
        if subfolder := _SUBFOLDER.match(line):
            path, is_special = _SPECIAL.subn("", subfolder[1].rstrip())
            self.diagnostics.warn(SPECIAL_COLLECTION, location, count=is_special)
            return (
                None
                if self._peek().strip(": ") == path
                else ListedObject(tidy_path(path), location, is_folder=True)
            )
        if long := _LONG.match(line):
            if not self._is_detail(self._peek()) and _is_physical_path(self._peek()):
                self.at += 1
            return self._file(long[1] if self.as_printed else long[1].strip(), location)
        if self.as_printed and line.startswith("  ") and (has_acl or line[2] != " "):
            return self._file(line[2:], location)
        prompt = _PROMPT.match(line)
        command = (prompt[1] or "") if prompt else text
        if re.match(r"ils(\s|$)", command) and (prompt or not has_acl or "/" in command):
            asked = _COMMAND.fullmatch(command.rstrip())
            self.folder = None
            self.as_printed = False
            self.asked = asked and (asked[1] or asked[3])
        elif has_acl and self.folder is not None and "/" not in text:
            if self.as_printed and self._peek().startswith(_PRINTED_ACL):
                raise BadInput(
                    location, f"{quoted(text)} is not indented as a name; was a long line wrapped?"
                )
            return self._file(text, location)
        elif prompt:
            self.folder = None
            self.as_printed = False
            self.asked = None
        elif text.startswith(("#", "```")):
            self.as_printed = self.as_printed and self._peek().startswith(" ")
        elif self.as_printed and self._peek().startswith(" "):
            raise BadInput(location, f"{quoted(text)} is no part of a listing")
        else:
            self.diagnostics.warn("skipped a line that is no part of a listing", location)
            self.stray = text
            if self.last is not None and self.last.entries is None:
                self.last.is_doubtful = True
        return None

    def _file(self, name: str, location: SourceLocation) -> ListedObject:
        if self.folder is not None:
            is_doubtful = "/" in name or (not self.as_printed and bool(_ELISION.fullmatch(name)))
            path = f"{self.folder.rstrip('/')}/{name}"
            return ListedObject(path, location, is_folder=False, is_doubtful=is_doubtful)
        if name.startswith("/") or (self.asked or "").endswith(f"/{name}"):
            return ListedObject(
                name if name.startswith("/") else self.asked or name, location, is_folder=False
            )
        raise BadInput(location, f"no line names the folder of {quoted(name)}")

    def _is_detail(self, line: str) -> bool:
        is_file_name = self.as_printed and line.startswith("  ") and line[2] != " "
        return not is_file_name and bool(_ACL.match(line) or _FLAG.match(line))

    def _read_details(self, listed: ListedObject) -> None:
        while self._peek().startswith("#") and listed.has_block and self._is_detail(self._peek(1)):
            self.at += 1
        if self._is_detail(self._peek()) and (acl := _ACL.match(self._peek())):
            listed.entries = self._read_entries(acl[1])
        if self._is_detail(self._peek()) and (flag := _FLAG.match(self._peek())):
            if flag[1].lower() not in ("enabled", "disabled"):
                raise BadInput(
                    self._location(), f"Inheritance: expected Enabled or Disabled, got {quoted(flag[1])}"
                )
            if self.folder is not None and not listed.is_folder:
                raise BadInput(listed.location, "expected a folder's whole path; was a long line wrapped?")
            listed.is_folder = listed.has_block = True
            listed.inherit = flag[1].lower() == "enabled"
            self.at += 1

    def _read_entries(self, text: str) -> tuple[ListedGrant, ...]:
        """Take the ACL line, and those onto which a terminal or a web page wrapped it, even mid-word."""
        location = self._location()
        lines = [text]
        fault = _scan(text).unread
        self.at += 1
        tail = _scan(text).tail
        ahead = 0
        whole = 1
        while (line := self._peek(ahead)) and self._may_go_on(line, self._peek(ahead + 1)):
            line = min(f" {line}", line, key=lambda joined: len(_scan(tail + joined).unread))
            _, tail, unread = _scan(tail + line)
            if len(unread.split()) > 2 or len(unread) > MAX_NAME_BYTES:
                break
            lines.append(line)
            ahead += 1
            if not unread:
                self.at += ahead
                ahead = 0
                whole = len(lines)
                fault = ""
            elif not fault and "#" in line:
                location = SourceLocation(self.name, self.numbers[self.at + ahead - 1])
                fault = unread
        if fault:
            cause = f"expected NAME#ZONE:LEVEL at {quoted(fault)}; the levels are {', '.join(SPELLINGS)}"
            raise BadInput(location, cause)
        return _scan("".join(lines[:whole])).entries

    def _may_go_on(self, line: str, following: str) -> bool:
        if self.as_printed and line.startswith("  ") and line[2] != " " and not _ENTRY.match(line):
            return False
        stands_alone = "/" in line or line.lstrip().startswith("# ") or self._is_detail(line)
        return not stands_alone and not _ACL.match(following)


class _AclScan(NamedTuple):
    entries: tuple[ListedGrant, ...]  # Those with which the text starts.
    tail: str  # The text from the last of them on.
    unread: str  # The text after it.


@lru_cache(maxsize=4096)
def _scan(text: str) -> _AclScan:
    entries = []
    last = 0
    at = 0
    while match := _ENTRY.match(text, at):
        if (access := "_".join(match[3].lower().split())) in SPELLINGS:
            entries.append(ListedGrant(match[2], bool(match[1]), access))
        last, at = match.span()
    return _AclScan(tuple(entries), text[last:], text[at:].strip())


def _is_physical_path(line: str) -> bool:
    """Recognise the line that `ils -L` adds, with a replica's checksum and its path on disk."""
    return (
        "/" in line
        and not _SUBFOLDER.match(line)
        and not line.rstrip().endswith(":")
        and not _PROMPT.match(line)
    )
