"""Naming a file that no importer reads, and what to save in its place."""

import re
from collections.abc import Collection

_AS_CSV = "save its table as CSV"
_AS_XLSX = "save it as .xlsx or as CSV"
_QUERY = "export a query's rows as CSV, with a header"
_UNPACK = "unpack it, or pack it with zip or gzip"
_TABLES = "write its permissions as a CSV with the columns resource, principal and rights"

_BY_FIRST_BYTES = {
    rb"%PDF-": f"a PDF; go back to what it was printed from, and {_AS_CSV}",
    rb"\xd0\xcf\x11\xe0": f"an old Office file, or one with a password; {_AS_XLSX}, with no password",
    rb"\{\\rtf": "a rich-text document; save it as plain text",
    rb"SQLite format 3\0": f"an SQLite database; {_QUERY}",
    rb"PGDMP": f"an archive of pg_dump; restore it, and {_QUERY}",
    rb"PAR1[\0-\x1f]": f"a Parquet file; {_AS_CSV}",
    rb"7z\xbc\xaf": f"a 7-Zip archive; {_UNPACK}",
    rb"Rar!\x1a": f"a RAR archive; {_UNPACK}",
    rb"\xfd7zXZ": f"packed with xz; {_UNPACK}",
    rb"BZh\d1AY&SY": f"packed with bzip2; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"packed with zstd; {_UNPACK}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture; save the text or the table that it shows",
}
_BY_MEMBER = {
    "word/document.xml": f"a Word document; copy its table to a sheet, and {_AS_XLSX}",
    "ppt/presentation.xml": f"a presentation; copy its table to a sheet, and {_AS_XLSX}",
    "xl/workbook.bin": f"a binary workbook; {_AS_XLSX}",
    "META-INF/manifest.xml": f"an OpenDocument file; {_AS_XLSX}",
    "Index/Document.iwa": f"a Numbers or Pages document; {_AS_XLSX}",
}
_BY_TEXT = {
    r"\A\s*<(!doctype html|html|table)": f"a web page, perhaps a login or an error; {_AS_CSV}",
    r"urn:schemas-microsoft-com:office:spreadsheet": f"an XML spreadsheet; {_AS_XLSX}",
    r"\A\s*<[?a-z]": f"XML; import the whole folder of an Enonic export, or {_TABLES}",
    r"\Aversion https://git-lfs": "a Git LFS pointer; fetch the file with `git lfs pull`",
    r"^(create table|insert into|copy \S+ .*from stdin)": f"SQL; run it, and {_QUERY}",
    r"^  C- /|\A/.*:\r?\n  \S": "the output of ils with no ACLs; list with ils -Ar",
    r"\A/.*(\n.*){1,8}\n----\r?\n/": "the output of iquest --sql, which has no header; run the SQL in psql",
    r"^dn::? ": "LDIF; write its groups as a CSV with the columns group and member",
    r"^# file: .*\n# owner: ": f"the output of getfacl; {_TABLES}",
    r"^[-dl]([-r][-w][-xsStT]){3}[.+@]? ": f"the output of ls; {_TABLES}",
    r"\A(---|%YAML.*|[\w-]+:( .*)?)\r?\n\s*(- )?[\w-]+:\s": "YAML; save it as JSON",
}


def by_first_bytes(data: bytes) -> str | None:
    return next((f"is {what}" for start, what in _BY_FIRST_BYTES.items() if re.match(start, data)), None)


def by_members(paths: Collection[str]) -> str | None:
    """Name a zip that is a document, and no archive of files to import."""
    return next((f"is {what}" for path, what in _BY_MEMBER.items() if path in paths), None)


def by_text(text: str) -> str | None:
    for pattern, what in _BY_TEXT.items():
        if re.search(pattern, text[:10_000], re.IGNORECASE | re.MULTILINE):
            return f"looks like {what}"
    return None


def by_keys(keys: Collection[str]) -> str:
    """Describe JSON that holds no event."""
    if {"owner", "user_permissions", "group_permissions"} <= set(keys):
        return (
            "is CEDAR's reply to GET .../permissions, which does not say what they are on; "
            "import the folder that cedar-admin-tool's ImpexExportAll writes"
        )
    listed = ", ".join(sorted(keys)[:6])[:200]
    return (
        f"has no known format: it is JSON with the keys {listed}, and an event has type and actor; "
        f"save a system's dump as the manual's page on import says, or {_TABLES}"
    )
