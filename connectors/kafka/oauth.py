"""Tokens for SASL's OAUTHBEARER: from an OAuth server by client credentials, or from the user's own provider."""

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
"""As librdkafka has them."""
# A token is renewed when this part of its life has gone.
_USED, _DEFAULT_LIFE_SECONDS, _TIMEOUT_SECONDS = 0.8, 300, 10


class ClientCredentials(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, settings: dict[str, str]) -> None:
        self.url, self.client, self.secret, self.scope, extensions = (settings.get(name, "") for name in NAMES)
        if not (self.url.startswith(("http://", "https://")) and self.client and self.secret):
            raise InputError(
                f"OAuth needs the Kafka settings {NAMES[0]} and {NAMES[1]}, and the secret as the Kafka password"
            )
        self._extensions = {
            name: value for name, _, value in (pair.partition("=") for pair in extensions.split(",")) if name
        }
        self._token, self._due, self._lock = "", 0.0, threading.Lock()

    def __deepcopy__(self, _: object) -> "ClientCredentials":
        return self

    def token(self) -> str:
        with self._lock:
            if time.monotonic() >= self._due:
                self._token, life = self._fetch()
                self._due = time.monotonic() + _USED * life
            return self._token

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def _fetch(self) -> tuple[str, float]:
        form = {"grant_type": "client_credentials"} | ({"scope": self.scope} if self.scope else {})
        try:
            reply = httpx.post(self.url, data=form, auth=(self.client, self.secret), timeout=_TIMEOUT_SECONDS)
            if reply.status_code in (400, 401, 403):
                raise errors.SaslAuthenticationFailedError(f"the OAuth server answered {reply.status_code}")
            granted = reply.raise_for_status().json()
            return str(granted["access_token"]), float(granted.get("expires_in") or _DEFAULT_LIFE_SECONDS)
        except (httpx.HTTPError, ValueError, KeyError, TypeError) as error:
            raise errors.KafkaConnectionError(f"no token from the OAuth server ({type(error).__name__})") from None


class Named(AbstractTokenProvider):  # type: ignore[misc]
    """MODULE:NAME is a class or an object with token(), or a function that returns a token."""

    def __init__(self, name: str) -> None:
        try:
            found: Any = pkgutil.resolve_name(name)
            self._own = found() if isinstance(found, type) else found
        except (ImportError, AttributeError, ValueError, TypeError) as error:
            raise InputError(f"the token provider cannot be loaded ({error}); expected MODULE:NAME") from None
        if not callable(getattr(self._own, "token", self._own)):
            raise InputError("the token provider has no token()")

    def token(self) -> str:
        return str(getattr(self._own, "token", self._own)())

    def extensions(self) -> dict[str, str]:
        return dict(getattr(self._own, "extensions", dict)())
