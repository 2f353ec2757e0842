"""Run each command of the JSON list in the first argument, and print its status, output and errors."""

import io
import json
import runpy
import sys
from contextlib import redirect_stderr, redirect_stdout


def run(arguments):
    sys.argv = ["acl-ledger", *arguments]
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True) for _ in range(2))
    status = 0
    with redirect_stdout(out), redirect_stderr(err):
        try:
            runpy.run_module("ledger", run_name="__main__")
        except SystemExit as ending:
            status = ending.code or 0
    return status, out.buffer.getvalue().decode(), err.buffer.getvalue().decode()


print(json.dumps([run(arguments) for arguments in json.loads(sys.argv[1])]))
