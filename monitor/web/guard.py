"""Access control: the bearer token, and the checks that keep out other sites' pages."""

import hmac
import ipaddress
from contextlib import suppress
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from shiftwatch.monitor.settings.options import MonitorSettings

_SECURITY_HEADERS = {
    # Plotly styles its charts inline.
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "connect-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
}


class Guard:
    """ASGI middleware that checks each request under /v1, and adds security headers to every response."""

    def __init__(self, app: ASGIApp, settings: MonitorSettings, loopback: bool) -> None:
        self.app, self.loopback = app, loopback
        self.token = settings.token.get_secret_value().encode() if settings.token else b""
        self.public_host = urlsplit(settings.public_url or "").hostname

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_SECURITY_HEADERS)
            await send(message)

        refusal = self._refusal(scope["method"], Headers(scope=scope)) if scope["path"].startswith("/v1") else None
        await (refusal or self.app)(scope, receive, send_with_headers)

    def _refusal(self, method: str, headers: Headers) -> JSONResponse | None:
        host, origin = headers.get("host", ""), headers.get("origin")
        if method not in ("GET", "HEAD") and origin is not None and origin.partition("://")[2] != host:
            return JSONResponse({"detail": "A page on another origin may not send events."}, 403)
        if self.token:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            if not (hmac.compare_digest(given.strip().encode("latin-1"), self.token) and scheme.lower() == "bearer"):
                return JSONResponse({"detail": "This needs the bearer token."}, 401, {"www-authenticate": "Bearer"})
        elif self.loopback and not self._is_known_host(host):
            # DNS rebinding: a site can point its own name at loopback, and so pass as the same origin.
            return JSONResponse({"detail": "This host name is not known here; give it in --public-url."}, 403)
        return None

    def _is_known_host(self, host: str) -> bool:
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
            return name in ("localhost", self.public_host) or ipaddress.ip_address(name).is_loopback
        return False
