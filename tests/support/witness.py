"""A witness that follows c2sp.org/tlog-witness. It checks with tlog-scales, not with our own code."""

import asyncio
import base64
import hashlib
import time
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.test_utils import TestServer
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from tlog_scales.signing import Vkey
from tlog_scales.tlog import Checkpoint, ConsistencyProof, ConsistencyProofInvalid

EMPTY = (0, hashlib.sha256().digest())


class FakeWitness:
    """`held` has the size and root last cosigned for each origin, and `statuses` every answer given."""

    def __init__(self, name):
        self.name = name
        self.logs = {}
        self.held = {}
        self.statuses = []
        self.other_root = {"status": 422}  # Version 1.0 of the protocol has 409.
        self.instead = None  # Makes the answer, in place of the protocol.
        self.awake = asyncio.Event()
        self.awake.set()
        self._key = Ed25519PrivateKey.generate()
        typed_key = b"\x04" + self._key.public_key().public_bytes_raw()
        self._id = hashlib.sha256(f"{name}\n".encode() + typed_key).digest()[:4]
        self.vkey = f"{name}+{self._id.hex()}+{base64.b64encode(typed_key).decode()}"

    def trust(self, vkey):
        self.logs[vkey.partition("+")[0]] = Vkey.from_string(vkey)

    async def add_checkpoint(self, request):
        body = await request.text()
        await self.awake.wait()
        response = self.instead() if self.instead else self._judge(body)
        self.statuses.append(response.status)
        return response

    def cosign(self, text, seconds=None):
        seconds = int(time.time()) if seconds is None else seconds
        signature = self._key.sign(f"cosignature/v1\ntime {seconds}\n{text}".encode())
        return f"— {self.name} {base64.b64encode(self._id + seconds.to_bytes(8) + signature).decode()}\n"

    def _judge(self, body):
        head, _, note = body.partition("\n\n")
        first, *proof = head.split("\n")
        old, checkpoint = int(first.removeprefix("old ")), Checkpoint.from_text(note)
        if checkpoint.origin not in self.logs:
            return web.Response(status=404)
        checkpoint.verify(self.logs[checkpoint.origin])
        size, root = self.held.get(checkpoint.origin, EMPTY)
        if old > checkpoint.size:
            return web.Response(status=400)
        if old != size:
            return web.Response(status=409, text=f"{size}\n", content_type="text/x.tlog.size")
        if size == checkpoint.size and root != checkpoint.root_hash:
            return web.Response(**self.other_root)
        try:
            hashes = [base64.b64decode(line) for line in proof]
            ConsistencyProof(old, checkpoint.size, hashes).check(root, checkpoint.root_hash)
        except ConsistencyProofInvalid:
            return web.Response(status=422)
        self.held[checkpoint.origin] = checkpoint.size, checkpoint.root_hash
        return web.Response(text=self.cosign(checkpoint.serialize_body()))


@asynccontextmanager
async def running_witness(name="witness.example/one"):
    """The witness's `flag` is what `--witness` takes."""
    witness, app = FakeWitness(name), web.Application()
    app.router.add_post("/prefix/add-checkpoint", witness.add_checkpoint)
    async with TestServer(app, host="127.0.0.1") as server:
        witness.flag = f"{witness.vkey}@{server.make_url('/prefix')}"
        try:
            yield witness
        finally:
            witness.awake.set()
