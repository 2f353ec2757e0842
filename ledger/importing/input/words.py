"""Rights, kinds, flags and principals as people type them."""

import re
from collections.abc import Collection, Container

from ledger.importing.diagnostics import Diagnostics, SourceLocation
from ledger.model import names
from ledger.model.errors import Invalid
from ledger.model.facts import View
from ledger.model.names import quoted

Keywords = dict[str, str]  # From a keyword, as it is or in lower case, to the ledger's spelling.

PRINCIPAL_FIELDS = ("actor", "principal", "owner", "group", "member")
BOOLEANS = dict.fromkeys(("true", "t", "yes", "y", "1"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0"), False
)


def keywords_of(words: Collection[str]) -> Keywords:
    return {word.lower(): word for word in words} | {word: word for word in words}


def parse_type(text: str) -> str:
    return re.sub(r"[ _]", ".", text.strip().lower())


def parse_kind(text: str, keywords: Keywords) -> str:
    return keywords.get(text) or keywords.get(text.strip().lower(), text)


def parse_rights(text: str, keywords: Keywords) -> list[str]:
    """Split a list of rights: `read write` is two, and `read object` is one."""
    if text in keywords:
        return [keywords[text]]
    rights = []
    for phrase in re.split(r"[,;|+\n]", text):
        words = [phrase] if parse_right(phrase, keywords) in keywords else phrase.split()
        rights += [parse_right(word, keywords) for word in words]
    return rights


def parse_right(text: str, keywords: Keywords) -> str:
    lower = text.strip().lower()
    return keywords.get(text) or keywords.get(lower) or keywords.get(lower.replace(" ", "_"), lower)


def parse_principal(text: str) -> str:
    """Put a principal's prefix, or a built-in name, in lower case. Any other name stays as it is."""
    prefix, colon, name = text.lstrip().partition(":")
    keyword = prefix.strip().lower() + colon
    return keyword + name if keyword in (*names.PRINCIPAL_PREFIXES, *names.BUILT_IN) else text


def is_bare(text: str) -> bool:
    """Whether a principal is named with no prefix, as `ben` is."""
    name = parse_principal(text)
    return not (names.is_named_principal(name) or name in names.BUILT_IN)


def with_prefix(field: str, text: str) -> str:
    """Give a bare name the prefix that is usual in its column."""
    if not is_bare(text):
        return parse_principal(text)
    return f"group:{text}" if field == "group" else f"user:{text}"


def user_or_group(
    text: str, groups: Container[str], ledger: View, diagnostics: Diagnostics, location: SourceLocation
) -> str:
    """Name a principal that may be either. A bare name is a group's if the input or the ledger has one."""
    if not is_bare(text):
        return parse_principal(text)
    user = f"user:{text}"
    group = f"group:{text}"
    is_known_user = ledger.node(user) is not None
    if group in groups or ledger.node(group) is not None:
        if is_known_user:
            raise Invalid(f"{quoted(text)} may be {quoted(user)} or {quoted(group)}; write which")
        return group
    if not is_known_user:
        diagnostics.warn("took a new name with no prefix for a user's", location, detail=quoted(user))
    return user
