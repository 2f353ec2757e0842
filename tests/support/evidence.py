"""Evidence files: reading one as an auditor would, and making one as a dishonest key holder would."""

import csv
import io
import zipfile

from ledger.proofs.mirror_reader import open_mirror
from ledger.proofs.note import Verifier
from ledger.service.evidence.file import open_evidence, write_evidence
from ledger.service.evidence.recomputing import recompute
from ledger.service.integrity import proving


def members(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def records(data):
    return list(csv.DictReader(io.StringIO(members(data)["answer.csv"].decode("utf-8-sig"), newline="")))


async def key_of(ledger):
    return Verifier.parse((await ledger.get())["vkey"])


async def recomputed(data, directory, key):
    """Verify a file against a mirror, and return the warnings."""
    with open_mirror(directory, key) as mirror:
        return await recompute(open_evidence(data, key), mirror.log)


async def forged(node, ledger, data, edit=lambda lines: lines, **statement):
    """Sign a file that agrees with itself, after an edit to the lines of its CSV or to its statement."""
    service, live = node.service, node.service.live_ledger(ledger.name)
    honest = open_evidence(data, await key_of(ledger))
    header, *lines = honest.csv.splitlines(keepends=True)
    lines = edit(lines)
    cited = sorted({int(word) for line in lines for word in line.rpartition(b",")[2].split()})
    for field, value in statement.items():
        setattr(honest.statement, field, value)
    cited = sorted({*cited, *honest.statement.also_cited})
    stored = await proving.entries(service, live, cited)
    false = honest._replace(csv=b"".join([header, *lines]), entries={each: stored[each] for each in cited})
    proofs = await proving.proofs(service, live, honest.note, cited)
    return write_evidence(service.keyring.signer_of(ledger.name), false, proofs)
