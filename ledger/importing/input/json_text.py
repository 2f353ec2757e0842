"""The JSON values in a text, read one at a time."""

import json
import re
from collections.abc import Iterator
from typing import Any

from ledger.importing.diagnostics import BadInput, SourceLocation
from ledger.importing.input.text import Document, with_newlines

_WHITESPACE = re.compile(r"\s*")
_MARGIN = 32  # JSON that fails, or ends, this near to the end of what has been read may only have been cut.

_parse = json.JSONDecoder().raw_decode


def json_values(document: Document) -> Iterator[tuple[SourceLocation, Any]]:
    """Yield each value of a JSON or JSON Lines file, or of several run together. An array gives its items."""
    window = _Window(document)
    name = document.file.name
    in_array = False
    while (mark := window.next_mark()) or in_array:
        if mark == ("]" if in_array else "["):
            window.at += 1
            in_array = not in_array
            continue
        location = SourceLocation(name, window.line())
        try:
            value = window.take_value(in_array)
        except json.JSONDecodeError as error:
            raise window.malformed(name, error) from None
        except (RecursionError, ValueError):
            raise BadInput(location, "is nested too deeply, or holds too long a number") from None
        yield location, value


class _Window:
    """The part of a JSON text that has been read and not yet parsed."""

    def __init__(self, document: Document) -> None:
        self.at = 0
        self._pieces = map(with_newlines, document.pieces())
        self._text = ""
        self._is_last = False
        self._line = document.file.first_line or 1
        self._counted = 0  # `_line` is that of this index.
        self._column = 0  # How much of the first line lies before the window.

    def line(self) -> int:
        self._line += self._text.count("\n", self._counted, self.at)
        self._counted = self.at
        return self._line

    def next_mark(self) -> str:
        """Skip white space, and return the next character, or '' at the end."""
        while True:
            self.at = _skip_whitespace(self._text, self.at)
            if self.at < len(self._text) or self._is_last:
                return self._text[self.at : self.at + 1]
            self._move_on()

    def take_value(self, in_array: bool) -> Any:
        """Parse one value, and the comma after it."""
        while True:
            text = self._text
            try:
                value, end = _parse(text, self.at)
            except json.JSONDecodeError as error:
                may_be_cut = error.pos > len(text) - _MARGIN or error.msg.startswith("Unterminated")
                if self._is_last or not may_be_cut:
                    raise
            else:
                end = _skip_whitespace(text, end)
                if self._is_last or end <= len(text) - _MARGIN:
                    has_comma = text.startswith(",", end)
                    if in_array and not has_comma and not text.startswith("]", end):
                        raise json.JSONDecodeError("Expecting ',' or ']'", text, end)
                    self.at = end + has_comma
                    return value
            self._move_on()

    def malformed(self, name: str, error: json.JSONDecodeError) -> BadInput:
        first_line = self.line()
        line = first_line + self._text.count("\n", self.at, error.pos)
        column = error.colno + (self._column if error.lineno == 1 else 0)
        cause = f"is not valid JSON: {error.msg.removesuffix(' at').lower()} at column {column}"
        if line != first_line:
            cause += f", in the value that starts on line {first_line}"
        return BadInput(SourceLocation(name, line), cause)

    def _move_on(self) -> None:
        """Drop what has been parsed, and read until the rest is a small part, so it is seldom parsed anew."""
        self.line()
        newline = self._text.rfind("\n", 0, self.at)
        self._column = self.at - newline - 1 + (self._column if newline < 0 else 0)
        pieces = [self._text[self.at :]]
        wanted = 3 * len(pieces[0])
        for piece in self._pieces:
            pieces.append(piece)
            wanted -= len(piece)
            if wanted < 0 and len(pieces) > 2:
                break
        else:
            self._is_last = True
        self._text = "".join(pieces)
        self.at = 0
        self._counted = 0


def _skip_whitespace(text: str, at: int) -> int:
    white = _WHITESPACE.match(text, at)
    return white.end() if white else at
