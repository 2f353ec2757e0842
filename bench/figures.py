"""Taking figures, and printing them as rows of a Markdown table."""

import time
from collections import defaultdict
from statistics import median, quantiles


async def interleaved_medians(rounds, **runs):
    """The median of each run. They take turns, so that a slow minute falls on all of them alike."""
    found = defaultdict(list)
    for _ in range(rounds):
        for name, run in runs.items():
            found[name].append(await run())
    return {
        name: tuple(map(median, zip(*values, strict=True)))
        if isinstance(values[0], tuple)
        else median(values)
        for name, values in found.items()
    }


async def seconds_of(work):
    began = time.perf_counter()
    await work
    return time.perf_counter() - began


def p99(values):
    return quantiles(values, n=100, method="inclusive")[98]


def header():
    print("| Work | Ours | Against | Ratio | Target | Met |\n|---|--:|---|--:|---|---|", flush=True)


def row(work, ours, against="", ratio="", target="", met=None):
    verdict = "" if met is None else "yes" if met else "**no**"
    print(f"| {work} | {ours} | {against} | {ratio} | {target} | {verdict} |", flush=True)


def rate_row(work, ours, peer, theirs, least=None):
    ratio = ours / theirs
    shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.2f}"
    target, met = ("", None) if least is None else (f"≥ {least}", ratio >= least)
    row(work, f"{ours:,.0f}/s", f"{peer}: {theirs:,.0f}/s", shown, target, met)


def ms(seconds):
    return f"{seconds * 1000:,.0f} ms" if seconds >= 0.1 else f"{seconds * 1000:.1f} ms"
