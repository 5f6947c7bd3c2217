"""Which forward proxy, if any, the environment puts between the gateway and a URL."""

from base64 import b64encode
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address, ip_network

from yarl import URL

_LOOPBACK = ("localhost", "127.0.0.0/8", "::1")


@dataclass(frozen=True, slots=True)
class ForwardProxy:
    host: str
    port: int
    authorization: str = field(repr=False)


def proxy_for(url: URL, environ: Mapping[str, str]) -> ForwardProxy | None:
    """Raises ValueError, whose text leaves out the variable's value: it may hold a password."""
    name, exempt = f"{url.scheme}_proxy", _variable("no_proxy", environ).replace(",", " ").split()
    if not (value := _variable(name, environ)) or any(_covers(each, url) for each in (*_LOOPBACK, *exempt)):
        return None
    with suppress(ValueError):
        proxy = URL(value if "://" in value else f"http://{value}")
        if proxy.scheme == "http" and proxy.raw_host and proxy.port:
            credentials = b64encode(f"{proxy.user or ''}:{proxy.password or ''}".encode()).decode()
            has_credentials = proxy.user or proxy.password
            return ForwardProxy(proxy.raw_host, proxy.port, f"Basic {credentials}" if has_credentials else "")
    raise ValueError(f"{name.upper()} must look like http://host:port or http://user:password@host:port")


def _variable(name: str, environ: Mapping[str, str]) -> str:
    return environ.get(name, environ.get(name.upper(), "")).strip()


def _covers(entry: str, url: URL) -> bool:
    """An entry is `*`, a network, or an address or a domain with perhaps a port."""
    host = (url.raw_host or "").removesuffix(".")
    if entry.count(":") == 1 or "]:" in entry:
        entry, _, port = entry.rpartition(":")
        if port != str(url.port):
            return False
    try:
        return entry == "*" or ip_address(host) in ip_network(entry.strip("[]"), strict=False)
    except ValueError:
        return f".{host}".endswith("." + entry.lower().lstrip("*").strip("."))
