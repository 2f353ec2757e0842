import os
import subprocess
import sysconfig

import pytest

from ledger.cli import command


@pytest.mark.parametrize("words", [[], ["check"], ["token"], ["token", "issue"]], ids=" ".join)
def test_h_gives_the_help(capsys, words):
    command().main([*words, "-h"], prog_name="acl-ledger", standalone_mode=False)
    assert capsys.readouterr().out.startswith(" ".join(["Usage: acl-ledger", *words]))


def test_bash_completes_commands_and_flags():
    script = """
        eval "$(acl-ledger --show-completion)"
        complete_words() {
            COMP_WORDS=(acl-ledger "$@") COMP_CWORD=$#
            "$(complete -p acl-ledger | sed 's/.*-F //; s/ .*//')" acl-ledger
            echo "${COMPREPLY[*]}"
        }
        complete_words token is
        complete_words check --expl
    """
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    done = subprocess.run(["bash", "-c", script], env={"PATH": path}, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["issue", "--explain"], done.stderr
