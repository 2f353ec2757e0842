"""The files of an input: a file, a folder, standard input or an archive, any of them gzipped.

A file is read a block at a time, and a long pipe is copied to a temporary file for that. Archives are read
in memory: nothing in them is unpacked to disk, and no link inside one is followed.
"""

import gzip
import io
import lzma
import os
import re
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, NoReturn
from weakref import finalize

from ledger.disk.spill import temporary_files
from ledger.importing.diagnostics import BadInput, SourceLocation
from ledger.importing.input import foreign

MIB = 2**20
MAX_FILE_BYTES = 1024 * MIB  # Of one file, and of all that one archive holds, once unpacked.
MAX_ARCHIVE_MEMBERS = 1_000_000
BLOCK_BYTES = MIB
STANDARD_INPUT = "standard input"
WORKBOOK_PART = "xl/workbook.xml"  # What makes a zip an .xlsx file.

_GZIP = b"\x1f\x8b"
ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError)
# What desktops and version control leave in a folder.
_IGNORED = re.compile(r"(^|/)((\.git|__MACOSX)/|(\.DS_Store|\._[^/]*|Thumbs\.db|desktop\.ini)$)")


@dataclass(frozen=True, slots=True)
class File:
    name: str  # For messages.
    path: str  # Below the folder or the archive that holds it, with slashes. Empty if it was given itself.
    size: int
    load: Callable[[], bytes | io.BufferedReader]  # Each call gives the content, or a new stream of it.
    first_line: int | None = None  # If it is one line of a pipe, that line's number.

    @property
    def location(self) -> SourceLocation:
        return SourceLocation(self.name, self.first_line)

    @property
    def base_name(self) -> str:
        """The last part of the name, in lower case."""
        return self.name.rpartition("/")[2].lower()

    def read(self, max_bytes: int = MAX_FILE_BYTES) -> bytes:
        return b"".join(self.blocks(max_bytes))

    def head(self) -> bytes:
        return next(self.blocks(), b"")

    def blocks(self, max_bytes: int = MAX_FILE_BYTES) -> Iterator[bytes]:
        """Yield the content, unpacked if it is gzipped. A block ends with a line, unless that is long."""
        _check_size(self.location, self.size, max_bytes)
        size = 0
        with _unpacking(self.location), _as_stream(self.load()) as raw:
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP) else raw
            while block := stream.read(BLOCK_BYTES):
                block += stream.readline(BLOCK_BYTES)
                size += len(block)
                _check_size(self.location, size, max_bytes)
                yield block


class _SharedReader(io.RawIOBase):
    """One reading of a file that others read too."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._at = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._at)
        data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


def files_at(path: str) -> list[File]:
    """List the file at this path, or those in the folder or archive there. `-` is standard input."""
    if path == "-":
        return _files_in(_from_pipe(STANDARD_INPUT, sys.stdin.buffer))
    top = Path(path)
    try:
        if top.is_dir():
            return sorted(_in_folder(top), key=_natural_order)
        with top.open("rb") as stream:  # A pipe, or a name such as /dev/stdin, cannot be opened again.
            is_plain = top.is_file() and top.absolute().parts[1] not in ("dev", "proc")
            return _files_in(_on_disk(path, "", top) if is_plain else _from_pipe(path, stream))
    except OSError as error:
        raise BadInput(SourceLocation(error.filename or path), error.strerror) from None


def zip_members(name: str, data: bytes) -> list[File]:
    with _unpacking(SourceLocation(name)):
        archive = zipfile.ZipFile(io.BytesIO(data))
    entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    return _members(name, [(e.filename, e.file_size, partial(_unzipped, archive, e)) for e in entries])


def _files_in(file: File) -> list[File]:
    head = file.head()
    if head.startswith(ZIP_SIGNATURES):
        members = zip_members(file.name, file.read())
        paths = {member.path for member in members}
        if WORKBOOK_PART in paths:
            return [file]
        if cause := foreign.by_members(paths):
            raise BadInput(file.location, cause)
        return members
    return _tar_members(file.name, file.read()) if head[257:262] == b"ustar" else [file]


def _on_disk(name: str, below: str, path: Path) -> File:
    return File(name, below, path.stat().st_size, lambda: path.open("rb"))


def _from_pipe(name: str, stream: IO[bytes]) -> File:
    copy = tempfile.SpooledTemporaryFile(BLOCK_BYTES)  # noqa: SIM115

    def load() -> io.BufferedReader:
        return io.BufferedReader(_SharedReader(copy))

    finalize(load, copy.close)
    while block := stream.read(BLOCK_BYTES):
        _check_size(SourceLocation(name), copy.tell() + len(block), MAX_FILE_BYTES)
        with temporary_files():
            copy.write(block)
    return File(name, "", copy.tell(), load)


def _as_stream(content: bytes | io.BufferedReader) -> io.BufferedReader:
    return io.BufferedReader(io.BytesIO(content)) if isinstance(content, bytes) else content


def _in_folder(top: Path) -> Iterator[File]:
    for folder, _, names in os.walk(top, onerror=_fail):
        for path in map(Path(folder).joinpath, names):
            below = path.relative_to(top).as_posix()
            if path.is_file() and not _IGNORED.search(below):
                yield _on_disk(path.as_posix(), below, path)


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
