"""The routes that are about the service as a whole."""

from collections.abc import AsyncGenerator, Iterable, Mapping
from contextlib import aclosing
from datetime import datetime
from ssl import SSLContext
from typing import Self
from urllib.parse import quote

from ledger.client.base import AsyncBaseClient
from ledger.client.ledgers import AsyncLedger
from ledger.client.transport import Transport, decode
from ledger.model.errors import Unavailable
from ledger.model.events import Mode, Scope
from ledger.model.names import check_name
from ledger.wire.ledgers import IssuedToken, LedgerInfo, Ledgers, TokenInfo, Tokens
from ledger.wire.verification import Integrity, VerificationLine


class AsyncClient(AsyncBaseClient):
    """An asynchronous client of one service.

    `timeout_seconds` limits each wait for data. A request that fails for now is sent again for up to
    `retry_seconds`, if that is safe. `ssl` is for a private certificate authority.

        async with AsyncClient(url, token) as client:
            allowed = await client.ledger("docs").check("user:bo", "read", "plan")
    """

    def __init__(
        self,
        url: str,
        token: str,
        *,
        timeout_seconds: float = 120,
        retry_seconds: float = 30,
        ssl: SSLContext | None = None,
    ) -> None:
        transport = Transport(
            url, token, timeout_seconds=timeout_seconds, retry_seconds=retry_seconds, ssl=ssl
        )
        super().__init__(transport, "/v1")

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connections. Leaving `async with` calls it."""
        await self._transport.close()

    def ledger(self, name: str, *, vkey: str | None = None) -> AsyncLedger:
        """Return the ledger of this name, without sending anything.

        With `vkey`, every submission must come back with a receipt that this key verifies.
        """
        return AsyncLedger(self._transport, name, vkey)

    async def ledgers(self) -> list[LedgerInfo]:
        """List the ledgers that the token reaches."""
        return (await self.request("GET", "ledgers", Ledgers)).ledgers

    async def create_ledger(
        self,
        name: str,
        *,
        rules: str = "standard",
        mode: Mode = "enforce",
        rights: Mapping[str, Iterable[str]] | None = None,
        strict: bool = False,
    ) -> LedgerInfo:
        """Create a ledger, or raise `Conflict` if it exists. Its settings never change.

        `rights` maps each right to those that it implies, and is for the `standard` rules alone. Make it
        `strict` if users get tokens of their own.
        """
        table = None if rights is None else {right: list(implied) for right, implied in rights.items()}
        body: dict[str, object] = {"name": name, "rules": rules, "mode": mode, "rights": table}
        if strict:  # An older service refuses the field.
            body["strict"] = True
        return await self.request("POST", "ledgers", LedgerInfo, body=body)

    async def tokens(self) -> list[TokenInfo]:
        """List the tokens that have not been revoked, oldest first."""
        return (await self.request("GET", "tokens", Tokens)).tokens

    async def issue_token(
        self,
        name: str,
        scopes: Iterable[Scope],
        *,
        ledger: str | None = None,
        user: str | None = None,
        expires_at: datetime | None = None,
        as_system: bool = False,
    ) -> IssuedToken:
        """Issue a token, which may be limited to one `ledger` or bound to one `user`.

        With `as_system`, it may submit events by `system` to its `ledger`, as an importer or a relay does.

        Its secret is shown this once. The request is never sent twice: after `Unavailable`, look in
        `tokens()` for one that nobody holds.

            issued = await client.issue_token("gateway", ["check"], ledger="docs")
        """
        body: dict[str, object] = {
            "name": name,
            "scopes": [*scopes],
            "ledger": ledger,
            "user": user,
            "expires_at": expires_at,
        }
        if as_system:  # An older service would refuse the field.
            body["as_system"] = True
        return await self.request("POST", "tokens", IssuedToken, body=body)

    async def revoke_token(self, id: str) -> None:
        """Revoke the token with this id, on every node at once."""
        check_name("id", id)
        await self.request("DELETE", f"tokens/{quote(id, safe='')}", bytes)

    async def integrity(self) -> Integrity:
        """Report how far the node has verified each ledger in the background."""
        return await self.request("GET", "integrity", Integrity)

    async def verify(self, ledger: str) -> AsyncGenerator[VerificationLine, None]:
        """Have the service verify a ledger now, and iterate over its progress and then its result.

        The last line has the `result`, or the `error` that cut the work short. An answer that ends
        with neither raises `Unavailable`. It is not retried.
        """
        line = VerificationLine()
        async with aclosing(self._transport.lines(self._path("verify"), {"ledger": ledger})) as lines:
            async for data in lines:
                if data:
                    line = decode(data, VerificationLine)
                    yield line
        if line.result is None and line.error is None:
            raise Unavailable("the service's answer ended before its result", field="url")
