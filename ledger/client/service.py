"""The routes that are about the service as a whole."""

from collections.abc import AsyncGenerator, Iterable, Mapping
from contextlib import aclosing
from datetime import datetime
from ssl import SSLContext
from typing import Self
from urllib.parse import quote

from ledger.client.ledgers import AsyncLedger
from ledger.client.routes import AsyncRoutes
from ledger.client.transport import Transport, decode
from ledger.model.events import Mode, Scope
from ledger.model.names import check_name
from ledger.wire.ledgers import IssuedToken, LedgerInfo, Ledgers, TokenInfo, Tokens
from ledger.wire.verification import Integrity, VerificationLine


class AsyncClient(AsyncRoutes):
    """One service. A request that fails for now is sent again for up to `retry_seconds`, if that is safe."""

    def __init__(
        self,
        url: str,
        token: str,
        *,
        timeout_seconds: float = 120,
        retry_seconds: float = 30,
        ssl: SSLContext | None = None,
    ) -> None:
        super().__init__(Transport(url, token, timeout_seconds, retry_seconds, ssl), "/v1")

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._transport.close()

    def ledger(self, name: str, *, vkey: str | None = None) -> AsyncLedger:
        """With `vkey`, every result must come with a receipt that this key verifies."""
        return AsyncLedger(self._transport, name, vkey)

    async def ledgers(self) -> list[LedgerInfo]:
        return (await self.request("GET", "ledgers", Ledgers)).ledgers

    async def create_ledger(
        self,
        name: str,
        *,
        rules: str = "standard",
        mode: Mode = "enforce",
        rights: Mapping[str, Iterable[str]] | None = None,
    ) -> LedgerInfo:
        table = None if rights is None else {right: list(implied) for right, implied in rights.items()}
        body = {"name": name, "rules": rules, "mode": mode, "rights": table}
        return await self.request("POST", "ledgers", LedgerInfo, body=body)

    async def tokens(self) -> list[TokenInfo]:
        return (await self.request("GET", "tokens", Tokens)).tokens

    async def issue_token(
        self,
        name: str,
        scopes: Iterable[Scope],
        *,
        ledger: str | None = None,
        user: str | None = None,
        expires_at: datetime | None = None,
    ) -> IssuedToken:
        """Never sent twice. After `Unavailable`, look in `tokens()` for one that nobody holds."""
        body = {"name": name, "scopes": [*scopes], "ledger": ledger, "user": user, "expires_at": expires_at}
        return await self.request("POST", "tokens", IssuedToken, body=body)

    async def revoke_token(self, id: str) -> None:
        check_name("id", id)
        await self.request("DELETE", f"tokens/{quote(id, safe='')}", bytes)

    async def integrity(self) -> Integrity:
        """How far the node has verified each ledger in the background."""
        return await self.request("GET", "integrity", Integrity)

    async def verify(self, ledger: str) -> AsyncGenerator[VerificationLine, None]:
        """Have the service verify a ledger now: lines of progress, then the result. Not retried."""
        async with aclosing(self._transport.lines(self._path("verify"), {"ledger": ledger})) as lines:
            async for line in lines:
                if line:
                    yield decode(line, VerificationLine)
