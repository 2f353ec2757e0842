"""Guessing the code page of text that is not UTF-8."""

import re
from collections.abc import Iterable

import charset_normalizer

from ledger.importing.diagnostics import BadInput, Diagnostics, SourceLocation
from ledger.model.names import quoted

# The letters that a word in one language has beyond ASCII, by code page. The likelier page is first.
_ALPHABETS = {
    "cp1252": ("àâäæçéèêëîïôöœùûüÿ", "äöüßé", "áéíñóúüï", "áàâãçéêíóôõú", "àèéìòù", "åäöæøé", "äöõüšž"),
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "čćđšž"),
}
_PUNCTUATION = "\xa0\u2018\u2019\u201a\u201c\u201d\u201e\u2013\u2014\u2026\u2022«»€§°©®"
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
_OFFERED = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949")
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
_MAX_SAMPLED_WORDS = 2000


def guess_code_page(name: str, blocks: Iterable[bytes], diagnostics: Diagnostics) -> str:
    """Guess the code page of text that is not UTF-8.

    A wrong guess would log a wrong name for ever, so a page is taken only if every word fits it.
    """
    words, not_utf8, line = _sample(blocks)
    if len(not_utf8) * 2 <= len(words):
        return "utf-8"  # With damage, which decoding will locate.
    location = SourceLocation(name, line)
    page = _latin_page(words) or _other_page(words)
    if page is None:
        candidates = (
            f"{quoted(text)} in {page}" for page in _OFFERED if (text := _try_decode(not_utf8[0], page))
        )
        raise BadInput(
            location, f"is not UTF-8; it might read {', '.join(candidates)}; say which with --encoding"
        )
    sample = quoted(not_utf8[0].decode(page, "replace"))
    diagnostics.warn(
        f"not UTF-8, so read as {page}, which gives {sample}; --encoding names another", location
    )
    return page


def _sample(blocks: Iterable[bytes]) -> tuple[list[bytes], list[bytes], int]:
    """Return the first words beyond ASCII, those of them that are not UTF-8, and the line of the first."""
    words: list[bytes] = []
    not_utf8: list[bytes] = []
    line = 1
    for block in blocks:
        for word in () if block.isascii() else _WORD.finditer(block):
            if word[0].isascii():
                continue
            words.append(word[0])
            if _try_decode(word[0], "utf-8") is None:
                line += 0 if not_utf8 else block.count(b"\n", 0, word.start())
                not_utf8.append(word[0])
            if len(words) == _MAX_SAMPLED_WORDS:
                return words, not_utf8, line
        line += 0 if not_utf8 else block.count(b"\n")
    return words, not_utf8, line


def _try_decode(word: bytes, encoding: str) -> str | None:
    try:
        return word.decode(encoding)[:20]
    except UnicodeDecodeError:
        return None


def _latin_page(words: list[bytes]) -> str | None:
    for page, alphabets in _ALPHABETS.items():
        spelled = [word.decode(page, "replace").lower() for word in words]
        if all(_fits(word, alphabets) for word in spelled) and any(len(word) > 2 for word in spelled):
            return page
    return None


def _fits(word: str, alphabets: tuple[str, ...]) -> bool:
    """Tell whether a word could be one of a language with one of these alphabets.

    Misread text mixes the letters of several languages in one word, or has hardly a plain letter.
    """
    letters = [letter for letter in word if not letter.isascii() and letter not in _PUNCTUATION]
    has_plain_letters = len(letters) <= max(1, len(word) * 3 // 4)
    return has_plain_letters and any(set(letters) <= set(alphabet) for alphabet in alphabets)


def _other_page(words: list[bytes]) -> str | None:
    """Guess a code page that is not Latin.

    Other scripts are told apart by the frequency of their letters, which takes a fair amount of text.
    """
    sample = b" ".join(words)
    best = charset_normalizer.from_bytes(sample, cp_isolation=_OTHER_PAGES, threshold=0.1).best()
    return best.encoding if best is not None and len(sample) >= 100 and best.coherence >= 0.5 else None
