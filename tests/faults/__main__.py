"""The long run: `make faults`. The seed fixes the faults and their order, but not the instants they hit."""

import argparse
import asyncio
import sys
from functools import partial

from tests.faults.harness import run

parser = argparse.ArgumentParser(prog="python -m tests.faults", description=__doc__)
parser.add_argument("--faults", type=int, default=120)
parser.add_argument("--nodes", type=int, default=3)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--patroni", action="store_true", help="run PostgreSQL under Patroni and etcd")
parser.add_argument("--only", nargs="+", metavar="FAULT", help="these kinds alone, such as kill_node")
report = asyncio.run(run(**vars(parser.parse_args()), say=partial(print, flush=True)))

for counts in (report.faults, report.counts):
    print()
    for name, count in sorted(counts.items()):
        print(f"{count:9,}  {name}")
print(
    "", *report.violations, f"{report.faults.total()} faults, {len(report.violations)} violations", sep="\n"
)
sys.exit(bool(report.violations))
