"""One POST to a webhook. It follows no redirect and uses no proxy, so its secrets reach one host only.

Not `http.client`, whose timeout applies to each read: a receiver that trickles could hold it for ever.
"""

import asyncio
import base64
import os
import re
import socket
import ssl
from dataclasses import dataclass
from urllib.parse import SplitResult, quote, unquote_to_bytes, urlsplit

from drivers.config.webhook import WebhookSettings

_MAX_HEAD_BYTES = 2**15
_STATUS = re.compile(rb"HTTP/1\.[01] (\d{3})\b")
_RETRY_AFTER = re.compile(rb"^retry-after: *(\d{1,6})\b", re.IGNORECASE | re.MULTILINE)


@dataclass
class NotDelivered(Exception):
    cause: str
    """In our own words. A library's, or the receiver's, could quote the address."""
    status: int | None = None
    retry_after_s: float = 0.0


def _request(settings: WebhookSettings, url: SplitResult, host: str, body: bytes) -> bytes:
    target = quote((url.path or "/") + (f"?{url.query}" if url.query else ""), safe="%/?:@!$&'()*+,;=[]")
    headers = {
        "Host": (f"[{host}]" if ":" in host else host) + (f":{url.port}" if url.port else ""),
        "User-Agent": "fleetreserve",
        "Content-Type": "application/json",
        "Content-Length": str(len(body)),
        "Connection": "close",
    }
    if url.username is not None:
        login = unquote_to_bytes(f"{url.username}:{url.password or ''}")
        headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"
    headers |= {name.title(): value.get_secret_value() for name, value in settings.headers.items()}
    lines = [f"POST {target} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items())]
    return "\r\n".join([*lines, "", ""]).encode() + body


async def _answer(reader: asyncio.StreamReader) -> tuple[int, bytes]:
    """The final status and the head that it came in. The body is never read."""
    while True:
        head = await reader.readuntil(b"\r\n\r\n")
        if not (found := _STATUS.match(head)):
            raise NotDelivered("the answer is not HTTP")
        if int(found[1]) >= 200:
            return int(found[1]), head
        await asyncio.sleep(0.01)  # Interim answers without end must not keep the event loop busy.


async def _exchange(settings: WebhookSettings, body: bytes) -> tuple[int, bytes]:
    url = urlsplit(settings.url.get_secret_value())
    host, context = (url.hostname or "").encode("idna").decode(), None
    if url.scheme == "https":  # Loading the authorities reads the disk.
        context = await asyncio.to_thread(ssl.create_default_context, cafile=settings.ca)
    port = url.port or (443 if context else 80)
    reader, writer = await asyncio.open_connection(host, port, ssl=context, limit=_MAX_HEAD_BYTES)
    try:
        writer.write(_request(settings, url, host, body))
        return await _answer(reader)
    finally:
        writer.transport.abort()


async def post(settings: WebhookSettings, body: bytes) -> None:
    """Raises NotDelivered unless the answer is a success."""
    try:
        async with asyncio.timeout(settings.timeout_s):
            status, head = await _exchange(settings, body)
    except TimeoutError:
        raise NotDelivered(f"no answer within {settings.timeout_s:g} s") from None
    except ssl.SSLCertVerificationError:
        raise NotDelivered("its certificate is not trusted, has expired or is for another name") from None
    except ssl.SSLError:
        raise NotDelivered("the TLS handshake failed") from None
    except socket.gaierror:
        raise NotDelivered("its host name cannot be resolved") from None
    except OSError as error:
        raise NotDelivered(os.strerror(error.errno).lower() if error.errno else "no connection") from None
    except (asyncio.IncompleteReadError, asyncio.LimitOverrunError):
        raise NotDelivered("the connection ended without an HTTP answer") from None
    if status >= 300:
        pause = _RETRY_AFTER.search(head)
        redirect = ", a redirect, which is not followed" if status < 400 else ""
        raise NotDelivered(f"it answered {status}{redirect}", status, float(pause[1]) if pause else 0.0)
