"""The project's Markdown pages, and their parts."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = sorted(
    page
    for pattern in ("*.md", "client/*.md", "docs/**/*.md", "examples/**/*.md")
    for page in ROOT.glob(pattern)
)
FENCED = re.compile(r"^(?P<indent> *)```(?P<language>\w*)\n(?P<code>.*?)^(?P=indent)```$", re.M | re.S)


def name_of(page):
    return str(page.relative_to(ROOT))


def prose(page):
    """The page without its blocks of code."""
    return FENCED.sub("", page.read_text("utf-8"))


def table_under(heading, page):
    """The cells of each row of the first table below a heading."""
    table = re.search(r"(?:^\|.*\n)+", prose(page).partition(f"# {heading}\n")[2], re.M)[0]
    return [row.strip("|").split("|") for row in table.splitlines()[2:]]


def code_spans(text):
    return re.findall(r"`([^`]+)`", text)
