"""Access control: the bearer token, and the checks that keep out other sites' pages."""

import hmac
import ipaddress
import re
from contextlib import suppress
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from shiftwatch.monitor.settings.options import MonitorSettings

_PRIVATE_NAME = re.compile(r"[\w-]+|.+\.(local|internal|svc)")
"""Matches a host name that public DNS cannot have, such as that of a Compose or Kubernetes service."""
_SECURITY_HEADERS = {
    # Plotly styles its charts inline.
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "connect-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
}


class Guard:
    """ASGI middleware that checks each request for data, and adds security headers to every response."""

    def __init__(self, app: ASGIApp, settings: MonitorSettings, loopback: bool) -> None:
        self.app, self.loopback = app, loopback
        tokens = settings.token, settings.read_token
        self.token, self.read_token = (token.get_secret_value().encode() if token else b"" for token in tokens)
        self.public_host = urlsplit(settings.public_url or "").hostname

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_SECURITY_HEADERS)
            await send(message)

        is_guarded = scope["path"].startswith(("/v1", "/metrics"))
        refusal = self._refusal(scope["method"], Headers(scope=scope)) if is_guarded else None
        await (refusal or self.app)(scope, receive, send_with_headers)

    def _refusal(self, method: str, headers: Headers) -> JSONResponse | None:
        host, origin = headers.get("host", ""), headers.get("origin")
        writes = method not in ("GET", "HEAD")
        if writes and origin is not None and origin.partition("://")[2] != host:
            return JSONResponse({"detail": "A page on another origin may not write."}, 403)
        if not (self.token or self.read_token):
            # DNS rebinding: a site can point its own name at this listener, and so pass as the same origin.
            unknown = JSONResponse({"detail": "This host name is not known here; give it in --public-url."}, 403)
            return None if self._is_known_host(host) else unknown
        if _bears(headers, self.token):
            return None
        if _bears(headers, self.read_token):
            return JSONResponse({"detail": "This token can read, and cannot write."}, 403) if writes else None
        return JSONResponse({"detail": "This needs the bearer token."}, 401, {"www-authenticate": "Bearer"})

    def _is_known_host(self, host: str) -> bool:
        """Whether a request may name this host. Off loopback and without --public-url, any may be ours."""
        if not (self.loopback or self.public_host):
            return True
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
            if name in ("localhost", self.public_host) or (not self.loopback and _PRIVATE_NAME.fullmatch(name)):
                return True
            return ipaddress.ip_address(name).is_loopback or not self.loopback
        return False


def _bears(headers: Headers, token: bytes) -> bool:
    scheme, _, given = headers.get("authorization", "").partition(" ")
    return bool(token) and hmac.compare_digest(given.strip().encode("latin-1"), token) and scheme.lower() == "bearer"
