import json
import sys
import unicodedata

from ledger.model.invisible import as_json_escape, spelled_out

# Letters and marks by their category, and yet drawn as nothing.
IGNORABLE = "\u034f\u115f\u1160\u17b4\u180b\u3164\ufe0f\uffa0\U000e0100"


def test_every_control_format_and_ignorable_character_is_spelled_out():
    everything = map(chr, range(sys.maxunicode + 1))
    unseen = "".join(each for each in everything if unicodedata.category(each) in ("Cc", "Cf", "Zl", "Zp"))
    spelled = spelled_out(unseen + IGNORABLE, as_json_escape)
    assert spelled.isascii()
    assert spelled.isprintable()
    assert json.loads(f'"{spelled}"') == unseen + IGNORABLE
    assert spelled_out("\ud800", as_json_escape) == r"\ud800"


def test_what_has_a_shape_is_left_alone():
    text = "Zoe\u0308 de l\u2019Île, 東京\u3000駅, مدير 🙂\n"
    assert spelled_out(text, as_json_escape, keep="\n") == text
