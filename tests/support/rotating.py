"""Rotating a node's key, and what a thief can do with the retired one."""

import asyncio
import shutil

from ledger.client import Client
from ledger.proofs.checkpoint import sign_checkpoint
from ledger.proofs.merkle import leaf_hash
from ledger.proofs.mirror_writer import update_mirror
from ledger.proofs.note import Verifier
from ledger.service.keys.rotation import rotate_key
from ledger.store import log
from tests.support.postgres import connected


def rotate(node, **options):
    return rotate_key(node.service.db, node.service.data_dir, **options)


def copy_secrets(source, target):
    """Make a further node's data directory."""
    target.mkdir(exist_ok=True)
    for name in ("signing.key", "admin.token"):
        shutil.copy(source / name, target)
    return target


async def mirror(ledger, directory, vkey):
    def copy():
        with Client(ledger.url, ledger.token) as client:
            remote = client.ledger(ledger.name)
            key = Verifier.parse(vkey)
            return update_mirror(directory, key, lambda path: remote.request("GET", f"log/{path}", bytes))

    return await asyncio.to_thread(copy)


async def append_signed(database, signer, frontier, entries):
    """Append behind the nodes' backs, with the service's login."""
    frontier, first, leaves = frontier.copy(), frontier.size, list(map(leaf_hash, entries))
    hashes = frontier.extend(leaves)
    note = sign_checkpoint(signer, frontier.size, frontier.root())
    async with connected(database.service) as connection:
        new = log.Append(first, entries, leaves, [None] * len(entries), hashes, note)
        await log.append(connection, signer.name.rpartition("/")[2], new)
