"""The files of an input: a file, a folder, standard input or an archive, any of them gzipped.

Archives are read in memory. Nothing is ever unpacked to disk, and no link inside one is followed.
"""

import gzip
import io
import lzma
import os
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NoReturn

from ledger.importing.diagnostics import BadInput, SourceLocation
from ledger.importing.input import foreign

MIB = 2**20
MAX_FILE_BYTES = 1024 * MIB  # Of one file, and of all that one archive holds, once unpacked.
MAX_ARCHIVE_MEMBERS = 1_000_000
STANDARD_INPUT = "standard input"
WORKBOOK_PART = "xl/workbook.xml"  # What makes a zip an .xlsx file.

_GZIP = b"\x1f\x8b"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError)
# What desktops and version control leave in a folder.
_IGNORED = re.compile(r"(^|/)((\.git|__MACOSX)/|(\.DS_Store|\._[^/]*|Thumbs\.db|desktop\.ini)$)")


@dataclass(frozen=True, slots=True)
class File:
    name: str  # For messages.
    path: str  # Below the folder or the archive that holds it, with slashes. Empty if it was given itself.
    size: int
    load: Callable[[], bytes]
    first_line: int | None = None  # If it is one line of a pipe, that line's number.

    @property
    def location(self) -> SourceLocation:
        return SourceLocation(self.name, self.first_line)

    @property
    def base_name(self) -> str:
        """The last part of the name, in lower case."""
        return self.name.rpartition("/")[2].lower()

    def read(self, max_bytes: int = MAX_FILE_BYTES) -> bytes:
        _check_size(self.location, self.size, max_bytes)
        with _unpacking(self.location):
            data = self.load()
            return _gunzipped(self.location, data, max_bytes) if data.startswith(_GZIP) else data


def files_at(path: str) -> list[File]:
    """List the file at this path, or those in the folder or archive there. `-` is standard input."""
    if path == "-":
        return _files_in(STANDARD_INPUT, sys.stdin.buffer.read(MAX_FILE_BYTES + 1))
    top = Path(path)
    try:
        if top.is_dir():
            return sorted(_in_folder(top), key=_natural_order)
        _check_size(SourceLocation(path), top.stat().st_size, MAX_FILE_BYTES)
        with top.open("rb") as stream:
            return _files_in(path, stream.read(MAX_FILE_BYTES + 1))
    except OSError as error:
        raise BadInput(SourceLocation(error.filename or path), error.strerror) from None


def zip_members(name: str, data: bytes) -> list[File]:
    with _unpacking(SourceLocation(name)):
        archive = zipfile.ZipFile(io.BytesIO(data))
    entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    return _members(name, [(e.filename, e.file_size, partial(_unzipped, archive, e)) for e in entries])


def _files_in(name: str, data: bytes) -> list[File]:
    data = _in_memory(name, data).read()
    if data.startswith(_ZIP):
        members = zip_members(name, data)
        paths = {member.path for member in members}
        if WORKBOOK_PART in paths:
            return [_in_memory(name, data)]
        if cause := foreign.by_members(paths):
            raise BadInput(SourceLocation(name), cause)
        return members
    return _tar_members(name, data) if data[257:262] == b"ustar" else [_in_memory(name, data)]


def _in_memory(name: str, data: bytes) -> File:
    return File(name, "", len(data), lambda: data)


def _in_folder(top: Path) -> Iterator[File]:
    for folder, _, names in os.walk(top, onerror=_fail):
        for path in map(Path(folder).joinpath, names):
            below = path.relative_to(top).as_posix()
            if path.is_file() and not _IGNORED.search(below):
                yield File(path.as_posix(), below, path.stat().st_size, path.read_bytes)


def _fail(error: OSError) -> NoReturn:
    raise error


def _tar_members(name: str, data: bytes) -> list[File]:
    with _unpacking(SourceLocation(name)), tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        spans = [
            (e.name, e.size, slice(e.offset_data, e.offset_data + e.size)) for e in archive if e.isfile()
        ]
    return _members(name, [(path, size, partial(data.__getitem__, span)) for path, size, span in spans])


def _members(name: str, entries: list[tuple[str, int, partial[bytes]]]) -> list[File]:
    if len(entries) > MAX_ARCHIVE_MEMBERS:
        raise BadInput(
            SourceLocation(name), f"holds {len(entries):,} files, and the limit is {MAX_ARCHIVE_MEMBERS:,}"
        )
    _check_size(SourceLocation(name), sum(size for _, size, _ in entries), MAX_FILE_BYTES)
    paths = (path.replace("\\", "/").removeprefix("./") for path, _, _ in entries)
    files = (File(f"{name}/{path}", path, *entry[1:]) for path, entry in zip(paths, entries, strict=True))
    return sorted((file for file in files if not _IGNORED.search(file.path)), key=_natural_order)


def _unzipped(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    """Read one member of a zip, if it is stored or deflated.

    Only these two methods can be unpacked no further than the size that the archive declares.
    """
    if entry.flag_bits & 1 or entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it is encrypted, or packed with another method than deflate")
    with archive.open(entry) as stream:
        return stream.read(entry.file_size)


def _gunzipped(location: SourceLocation, data: bytes, max_bytes: int) -> bytes:
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
        _check_size(location, stream.seek(max_bytes + 1), max_bytes)  # Seeking measures, and keeps nothing.
        stream.seek(0)
        return stream.read()


def _check_size(location: SourceLocation, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise BadInput(location, f"holds more than the limit of {max_bytes // MIB:,} MiB")


@contextmanager
def _unpacking(location: SourceLocation) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, NotImplementedError) as error:  # zipfile's word for a feature that it lacks.
        raise BadInput(location, f"cannot be read: {error}") from None


def _natural_order(file: File) -> str:
    """Make a sort key by which `day2` comes before `day10`."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), file.path)
