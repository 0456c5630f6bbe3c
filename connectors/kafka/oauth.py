"""Token providers for SASL OAUTHBEARER: OAuth's client credentials grant, or the user's own code."""

import pkgutil
import threading
import time
from typing import Any

import httpx
from kafka import errors
from kafka.net.sasl.oauth import AbstractTokenProvider

from shiftwatch.connectors.errors import InputError

PREFIX = "sasl_oauthbearer_"
NAMES = [PREFIX + name for name in ("token_endpoint_url", "client_id", "client_secret", "scope", "extensions")]
"""The OAuth settings, named as in librdkafka."""
_RENEW_AT_SHARE = 0.8
"""A token is renewed once this share of its lifetime has passed."""
_DEFAULT_LIFE_SECONDS = 300
"""A token's lifetime, if the server gives none."""
_TIMEOUT_SECONDS = 10
"""The wait for the OAuth server's reply."""


class ClientCredentials(AbstractTokenProvider):  # type: ignore[misc]
    """Fetches tokens from an OAuth server with a client id and secret, and caches each until it is due for renewal."""

    def __init__(self, settings: dict[str, str]) -> None:
        self.url, self.client, self.secret, self.scope, extensions = (settings.get(name, "") for name in NAMES)
        if not (self.url.startswith(("http://", "https://")) and self.client and self.secret):
            raise InputError(
                f"OAuth needs the Kafka settings {NAMES[0]} and {NAMES[1]}, and the secret as the Kafka password"
            )
        pairs = (pair.partition("=") for pair in extensions.split(","))
        self._extensions = {name: value for name, _, value in pairs if name}
        self._token, self._renew_at, self._lock = "", 0.0, threading.Lock()

    def __deepcopy__(self, _: object) -> "ClientCredentials":
        return self

    def token(self) -> str:
        with self._lock:
            if time.monotonic() >= self._renew_at:
                self._token, life = self._fetch()
                self._renew_at = time.monotonic() + _RENEW_AT_SHARE * life
            return self._token

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def _fetch(self) -> tuple[str, float]:
        """Returns a new token and its lifetime in seconds."""
        form = {"grant_type": "client_credentials"} | ({"scope": self.scope} if self.scope else {})
        try:
            reply = httpx.post(self.url, data=form, auth=(self.client, self.secret), timeout=_TIMEOUT_SECONDS)
            if reply.status_code in (400, 401, 403):
                raise errors.SaslAuthenticationFailedError(f"the OAuth server answered {reply.status_code}")
            granted = reply.raise_for_status().json()
            return str(granted["access_token"]), float(granted.get("expires_in") or _DEFAULT_LIFE_SECONDS)
        except (httpx.HTTPError, ValueError, KeyError, TypeError) as error:
            raise errors.KafkaConnectionError(f"no token from the OAuth server ({type(error).__name__})") from None


class UserTokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Gets tokens from the user's MODULE:NAME: a class or object with `token()`, or a function that returns one."""

    def __init__(self, name: str) -> None:
        try:
            found: Any = pkgutil.resolve_name(name)
            self._provider = found() if isinstance(found, type) else found
        except (ImportError, AttributeError, ValueError, TypeError) as error:
            raise InputError(f"the token provider cannot be loaded ({error}); expected MODULE:NAME") from None
        if not callable(getattr(self._provider, "token", self._provider)):
            raise InputError("the token provider has no token()")

    def token(self) -> str:
        return str(getattr(self._provider, "token", self._provider)())

    def extensions(self) -> dict[str, str]:
        return dict(getattr(self._provider, "extensions", dict)())
