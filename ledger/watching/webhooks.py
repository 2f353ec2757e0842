"""One message to one receiver: its body, its Standard Webhooks signature, and an attempt to deliver it."""

import base64
import hmac
import re
import time
from datetime import datetime
from typing import Any

import aiohttp
import msgspec
from aiohttp import hdrs
from msgspec import Struct

from ledger.model.errors import LedgerError
from ledger.model.invisible import as_json_escape, spelled_out
from ledger.watching.config import Receiver, WebhookFormat

TIMEOUT_SECONDS = 20
MAX_CHAT_CHARACTERS = 3500  # Both services split a long post, which would end the code block.


class Webhook(Struct, frozen=True):
    """What a receiver is told. `data` has at least the `ledger` and a `text`."""

    id: str
    type: str
    timestamp: datetime
    data: dict[str, Any]


class Undelivered(LedgerError):
    """A receiver did not take a message. The cause never has its URL, which may be a secret."""

    def __init__(self, receiver: Receiver, cause: str, retry_after_seconds: int = 0) -> None:
        super().__init__(cause, field=f"receiver {receiver.name}")
        self.retry_after_seconds = retry_after_seconds


async def deliver(session: aiohttp.ClientSession, receiver: Receiver, webhook: Webhook) -> None:
    """Make one attempt, and raise `Undelivered` unless the answer is a 2xx."""
    body = body_of(webhook, receiver.format)
    headers = {"Content-Type": "application/json", **_signed(receiver.keys, webhook.id, body)}
    timeout = aiohttp.ClientTimeout(total=TIMEOUT_SECONDS)
    try:
        async with session.post(
            receiver.url, data=body, headers=headers, allow_redirects=False, timeout=timeout
        ) as response:
            status = response.status
            retry_after = response.headers.get(hdrs.RETRY_AFTER, "")
    except TimeoutError:
        raise Undelivered(receiver, f"no answer came in {TIMEOUT_SECONDS} seconds") from None
    except (aiohttp.ClientError, OSError, ValueError) as error:
        cause = getattr(error, "os_error", error)  # Its type says enough, and its text may have the URL.
        raise Undelivered(receiver, f"the connection failed ({type(cause).__name__})") from None
    if not 200 <= status < 300:
        remark = ", and no redirect is followed" if status // 100 == 3 else ""
        seconds = int(retry_after) if re.fullmatch("[0-9]{1,9}", retry_after) else 0
        raise Undelivered(receiver, f"it answered {status}{remark}", seconds)


def body_of(webhook: Webhook, format: WebhookFormat) -> bytes:
    """Encode a message. For a chat it is one code block, in which neither markup nor a mention counts."""
    if format == "standard":
        return msgspec.json.encode(webhook)
    text = spelled_out(f"[{webhook.data['ledger']}] {webhook.data['text']}", as_json_escape)
    text = text.replace("`", as_json_escape("`"))
    # Both act on <!channel> and <url|text> even in code. Only Slack decodes entities there.
    if format == "slack":
        text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    else:
        text = text.replace("<", as_json_escape("<"))
    if len(text) > MAX_CHAT_CHARACTERS:
        text = f"{text[: MAX_CHAT_CHARACTERS - 1000]} … {text[-900:]}"
    plain = {"parse": "none", "unfurl_links": False, "unfurl_media": False} if format == "slack" else {}
    return msgspec.json.encode({"text": f"```\n{text}\n```", **plain})


def _signed(keys: list[bytes], id: str, body: bytes) -> dict[str, str]:
    timestamp = str(int(time.time()))
    headers = {"webhook-id": id, "webhook-timestamp": timestamp}
    if keys:
        digests = (hmac.digest(key, f"{id}.{timestamp}.".encode() + body, "sha256") for key in keys)
        headers["webhook-signature"] = " ".join(f"v1,{base64.b64encode(each).decode()}" for each in digests)
    return headers
