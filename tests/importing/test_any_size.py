"""An input that lies on disk in pieces gives what a small one does, and a cached state what the log does."""

import asyncio
import gzip
import json

import pytest

from ledger.client import Client
from ledger.disk import scratch_state, spill
from ledger.importing import import_files, remote_log
from ledger.importing.diagnostics import Diagnostics
from ledger.importing.input import files
from ledger.importing.input.json_text import json_values
from ledger.importing.input.text import read_document
from ledger.importing.sources.irods import listing
from ledger.model.errors import Invalid
from tests.support.importing import write
from tests.support.service_imports import import_to_service

FILE = "/zone/run 1/file-3"
REVOKE = {"type": "permission.revoked", "actor": "system", "resource": FILE, "principal": "user:ann#zone"}


@pytest.fixture
def shrink(monkeypatch):
    """Give a function after which a few dozen of anything are too many for memory."""

    def shrink():
        monkeypatch.setattr(spill, "MAX_IN_MEMORY", 5)
        monkeypatch.setattr(spill, "CHUNK_ITEMS", 2)
        monkeypatch.setattr(files, "BLOCK_BYTES", 41)
        monkeypatch.setattr(listing, "_LINES_AT_ONCE", 7)
        monkeypatch.setattr(scratch_state, "MAX_FACTS", 10)
        monkeypatch.setattr(scratch_state, "LOOK_EVERY_CHANGES", 20)
        monkeypatch.setattr(remote_log, "MIN_ENTRIES_TO_CACHE", 10)

    return shrink


def zone(numbers=range(8), level="read_object"):
    lines = []
    for run in range(3):
        lines += f"/zone/run {run}:", "        ACL - ann#zone:own   ", "        Inheritance - Disabled"
        for number in numbers:
            lines += f"  file-{number}", f"        ACL - ann#zone:own   g:lab#zone:{level}   "
    return "\r\n".join([*lines, "  FILE-1", "        ACL - ann#zone:own", "Members of group lab:", "bo#zone"])


def table(numbers=range(12), right="read"):
    rows = (f"doc-{n},box-{n % 3},user:{user},{right}" for user in ("ann", "bø") for n in numbers)
    return "\n".join(["resource,parent,principal,rights", *rows])


def history(days):
    creation = {"type": "resource.created", "actor": "user:ann", "kind": "file"}
    events = [creation | {"resource": f"döc-{n}", "occurred_at": f"2024-03-{1 + n // 2:02}"} for n in days]
    return json.dumps(events[::-1], ensure_ascii=False)


@pytest.mark.parametrize(
    ("rules", "first", "second", "options"),
    [
        ("irods", zone(), zone(range(3, 10), "own"), {"prune": True}),
        ("irods", zone(), zone(range(3, 10), "own"), {"covers": "rows"}),
        ("standard", table(), table(range(4, 15), "write"), {}),
        ("standard", history(range(20)), history(range(30)), {}),
    ],
    ids=["a listing", "a part", "a table", "events"],
)
async def test_the_events_and_warnings_do_not_depend_on_what_fits_in_memory(
    api, tmp_path, shrink, rules, first, second, options
):
    async def imports():
        ledger = await api.new_ledger(rules=rules, mode="record")
        path = tmp_path / "input"
        results = [await import_to_service(ledger, write(path, gzip.compress(first.encode())))]
        results += [await import_to_service(ledger, write(path, second.encode("utf-16")), **options)]
        return results

    in_memory = await imports()
    shrink()
    assert await imports() == in_memory
    assert all(len(result.events) >= 10 for result in in_memory)


@pytest.mark.parametrize("indent", [None, 1])
def test_a_fault_in_json_is_located_wherever_the_text_is_cut(tmp_path, shrink, indent):
    text = json.dumps([{"n": 1234567 * n, "s": "é" * n} for n in range(60)], indent=indent)
    path = write(tmp_path / "a.json", text.replace('"n": 61728350', '"n" 61728350'))

    def read():
        values = []
        with pytest.raises(Invalid, match="expecting ':' delimiter at column") as fault:
            values.extend(json_values(read_document(files.files_at(str(path))[0], None, Diagnostics())))
        return values, str(fault.value)

    whole = read()
    shrink()
    assert read() == whole
    assert len(whole[0]) == 50


class TestCachedState:
    @pytest.fixture
    async def ledger(self, api, shrink):
        shrink()
        return await api.new_ledger(rules="irods", mode="record")

    @pytest.fixture
    def run(self, ledger, tmp_path):
        async def run(text=None, **options):
            """Import, and return the events and how many entries of the log were read before planning."""
            stages = []
            options = {"cache_dir": tmp_path / "cache", "progress": lambda *at: stages.append(at)} | options
            result = await import_to_service(ledger, write(tmp_path / "zone", text or zone()), **options)
            return result.events, next((total for stage, _, total in stages if "Reading" in stage), None)

        return run

    async def test_an_unchanged_listing_reads_no_entry_again(self, run):
        await run()
        assert await run() == ([], 0)

    async def test_what_others_have_logged_since_is_mended_as_without_a_cache(self, ledger, run):
        await run()
        await ledger.submit(REVOKE)
        events, read = await run(dry_run=True)
        assert ([event.resource for event in events], read) == ([FILE], 1)
        assert events == (await run(dry_run=True, cache_dir=None))[0]

    async def test_a_dry_run_keeps_nothing_that_it_only_planned(self, run):
        planned, _ = await run(dry_run=True)
        assert (await run())[0] == planned

    async def test_a_damaged_file_is_not_used(self, run, tmp_path):
        first, _ = await run()
        (path,) = (tmp_path / "cache").iterdir()
        path.write_bytes(path.read_bytes().replace(b"file-3", b"file-x"))
        assert await run() == ([], len(first) + 1)

    async def test_the_state_of_another_log_is_not_used(self, api, run, tmp_path):
        other = await api.new_ledger(rules="irods", mode="record")
        await import_to_service(other, write(tmp_path / "other", zone(level="own")), cache_dir=tmp_path / "b")
        first, _ = await run()
        (own,) = (tmp_path / "cache").iterdir()
        (foreign,) = (tmp_path / "b").iterdir()
        own.unlink()
        foreign.rename(own.with_name(own.name.partition("-")[0] + "-" + foreign.name.partition("-")[2]))
        assert await run() == ([], len(first) + 1)

    async def test_nothing_is_kept_if_another_writer_came_between(self, ledger, tmp_path):
        def work():
            with Client(ledger.url, ledger.token) as client:
                remote = client.ledger(ledger.name)

                def intrude(stage, done, total):
                    if (stage, done) == ("Logging", 0):
                        remote.submit({"type": "member.added", "actor": "system"} | joining)

                return import_files(remote, path, cache_dir=tmp_path / "cache", progress=intrude)

        joining = {"group": "group:other", "member": "user:cy"}
        path = write(tmp_path / "zone", zone())
        assert (await asyncio.to_thread(work)).summary.logged > 10
        assert not (tmp_path / "cache").exists()

    async def test_a_cache_that_cannot_be_written_costs_only_a_warning(self, ledger, tmp_path):
        path = write(tmp_path / "zone", zone())
        result = await import_to_service(ledger, path, cache_dir=path / "cache")
        assert "the state could not be kept" in result.summary.warnings[-1]
