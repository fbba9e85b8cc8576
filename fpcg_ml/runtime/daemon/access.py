"""Who may talk to the daemon: the token, and the Host and Origin checks that keep other web pages out."""

import hmac
import ipaddress
import socket
import ssl
from urllib.parse import urlsplit

from fpcg_ml.errors import FpcgError
from fpcg_ml.runtime.daemon.settings import Settings

_SHORTEST_TOKEN = 16


class Access:
    """Raises FpcgError for settings that would open the daemon to a network without a token."""

    def __init__(self, settings: Settings) -> None:
        self.is_loopback = is_loopback(settings.host)
        advice = "Make one with `python -c 'import secrets; print(secrets.token_urlsafe())'`"
        if settings.token is None and not self.is_loopback:
            raise FpcgError(
                f"{settings.host!r} is not a loopback address, so the daemon needs a token. "
                f"{advice}, and give it in FPCG_TOKEN or with --token-file."
            )
        if settings.token is not None and len(settings.token) < _SHORTEST_TOKEN:
            raise FpcgError(f"A token needs at least {_SHORTEST_TOKEN} characters. {advice}.")
        self._token = settings.token
        own_names = () if self.is_loopback else (settings.host, socket.gethostname())
        self._hosts = {name.lower() for name in (*own_names, *settings.allowed_hosts)}
        self._origins = {origin.lower().rstrip("/") for origin in settings.allowed_origins}

    def accepts_host(self, header: str | None) -> bool:
        """A page can point a name of its own at this machine (DNS rebinding), but not an address."""
        try:
            name = urlsplit(f"//{header or ''}").hostname or ""
        except ValueError:
            return False
        is_address = _address(name) is not None
        return (
            is_loopback(name) or (bool(name) and name in self._hosts) or (is_address and not self.is_loopback)
        )

    def accepts_origin(self, origin: str | None, host: str) -> bool:
        """Browsers send an Origin; other clients need none."""
        own = (f"http://{host.lower()}", f"https://{host.lower()}")
        return origin is None or origin.lower() in own or origin.lower() in self._origins

    def accepts_token(self, authorization: str | None, token: object = None) -> bool:
        """The token comes in an `Authorization: Bearer` header or, from browsers, in the first message."""
        if self._token is None:
            return True
        scheme, _, credentials = (authorization or "").partition(" ")
        offered = credentials if scheme.lower() == "bearer" else token
        return isinstance(offered, str) and same_secret(offered, self._token)


def same_secret(offered: str, secret: str) -> bool:
    return hmac.compare_digest(offered.encode(errors="surrogatepass"), secret.encode(errors="surrogatepass"))


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host.lower() == "localhost"


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def tls_context(settings: Settings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        if settings.tls_key:
            raise FpcgError("--tls-key needs --tls-cert.")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        raise FpcgError(
            f"Cannot load the certificate {settings.tls_cert} and its key ({error}). "
            "Give PEM files, the key without a pass phrase."
        ) from error
    return context
