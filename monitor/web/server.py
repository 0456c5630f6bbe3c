"""The listening socket, and the thread that serves it."""

import errno
import ipaddress
import logging
import re
import socket
import threading
import time

import uvicorn

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sources.inbox import Inbox
from shiftwatch.monitor.runtime.service import Service
from shiftwatch.monitor.settings.options import DEFAULT_LISTEN, MonitorSettings
from shiftwatch.monitor.web.app import application

log = logging.getLogger(__name__)


class Listener:
    """The HTTP server. It binds when created, so that a bad address stops the monitor before any state is touched."""

    def __init__(self, settings: MonitorSettings) -> None:
        found = re.fullmatch(r"\[?(.*?)\]?:(\d{1,5})", settings.listen or DEFAULT_LISTEN)
        if not found or int(found[2]) > 65535:
            raise InputError(f'--listen is "{settings.listen}"; expected HOST:PORT, as in {DEFAULT_LISTEN}')
        host, port = found[1] or "0.0.0.0", int(found[2])
        try:
            family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            ip = ipaddress.ip_address(address[0])
            has_token = any(token and token.get_secret_value() for token in (settings.token, settings.read_token))
            if not (ip.is_loopback or has_token or settings.allow_unauthenticated):
                raise InputError(
                    f"{host} can be reached from other machines. Set SHIFTWATCH_TOKEN, or pass --allow-unauthenticated."
                )
            self._socket = _bound(str(ip), port, family, any_port=settings.listen is None)
        except (OSError, UnicodeError) as error:
            cause = str(getattr(error, "strerror", error)).partition(" (")[0]
            raise InputError(f"cannot listen on {host}:{port}: {cause}; choose another --listen") from None
        shown = socket.gethostname() if ip.is_unspecified else f"[{host}]" if ":" in host else host
        self.url, self._loopback = f"http://{shown}:{self._socket.getsockname()[1]}", ip.is_loopback
        self._server: uvicorn.Server | None = None
        self._thread: threading.Thread | None = None

    def start(self, service: Service, inbox: Inbox | None) -> None:
        if inbox and service.settings.read_token and not service.settings.token:
            raise InputError("with only a read token nobody could send events; set SHIFTWATCH_TOKEN too")
        if service.settings.read_token and service.settings.read_token == service.settings.token:
            raise InputError("the read token is the same as the token, so its holders could send events; change one")
        app = application(service, inbox, self._loopback)
        config = uvicorn.Config(app, log_config=None, lifespan="off", ws="none", timeout_graceful_shutdown=1)
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=[[self._socket]], name="web", daemon=True)
        self._thread.start()
        while self._thread.is_alive() and not self._server.started:
            time.sleep(0.01)
        log.info(f"Dashboard: {self.url}" + (f" (send events to {self.url}/v1/events)" if inbox else ""))

    def close(self) -> None:
        if self._server and self._thread:
            self._server.should_exit = True
            self._thread.join(2)
        self._socket.close()


def _bound(host: str, port: int, family: socket.AddressFamily, any_port: bool) -> socket.socket:
    """Returns a listening socket. With `any_port`, falls back to a free port if `port` is taken."""
    try:
        bound = socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        if not (any_port and error.errno == errno.EADDRINUSE):
            raise
        log.warning(f"Port {port} is taken, so another is used. --listen fixes one.")
        bound = socket.create_server((host, 0), family=family, backlog=1024)
    bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return bound
