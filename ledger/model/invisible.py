"""Characters that a reader cannot see, so that two names which differ by one look the same."""

from collections.abc import Callable

import regex

# By Unicode property: what is drawn as nothing, steers its neighbours, or ends a line; and lone surrogates.
# The empty Braille cell and the null notehead are symbols that have no ink, for which there is no property.
_INVISIBLE = regex.compile(
    r"[\p{Default_Ignorable_Code_Point}\p{Format}\p{Control}\p{Zl}\p{Zp}\p{Surrogate}\u2800\U0001d159]"
)


def spelled_out(text: str, spell: Callable[[str], str], keep: str = "") -> str:
    """Replace each invisible character with `spell(character)`, except those in `keep`."""
    if text.isascii() and text.isprintable():
        return text
    return _INVISIBLE.sub(lambda found: found[0] if found[0] in keep else spell(found[0]), text)


def as_json_escape(character: str) -> str:
    r"""Spell a character as `\u202e`, or beyond U+FFFF as two of those."""
    units = character.encode("utf-16-be", "surrogatepass").hex(" ", 2).split()
    return "".join(f"\\u{unit}" for unit in units)
