"""Calling a running gateway's admin API."""

import json
import re
import ssl
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from functools import partial, wraps
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote, urlencode

import click
from yarl import URL

from gateway.cli.printing import plain
from gateway.config import ConfigError
from gateway.config.loader import load_admin

Json = dict[str, Any]
Command = Callable[..., None]

_TIMEOUT = 60
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----")

reason_option = click.option("--reason", default="", help="Why, for the audit log.")


def connected(function: Command) -> Command:
    """Gives a command the options that find a gateway, and calls it with `api` in their place."""

    @click.option(
        "-f",
        "--file",
        type=click.Path(path_type=Path),
        default="sendgate.yaml",
        show_default=True,
        help="The policy file, for the admin address and token.",
    )
    @click.option("--url", envvar="SENDGATE_ADMIN_URL", show_envvar=True, help="The admin listener.")
    @click.option("--token", envvar="SENDGATE_ADMIN_TOKEN", show_envvar=True, help="Your admin token.")
    @click.option(
        "--ca",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        envvar="SENDGATE_ADMIN_CA",
        show_envvar=True,
        help="The authority that signed the listener's certificate, in PEM.",
    )
    @click.option("--json", "as_json", is_flag=True, help="Print JSON, one object to a line.")
    @wraps(function)
    def run(file: Path, url: str | None, token: str | None, ca: Path | None, **options: Any) -> None:
        function(api=AdminClient.find(file, url, token, ca), **options)

    return run


class AdminClient:
    """Goes straight to the listener: through no proxy, and after no redirect, so the token goes nowhere else."""

    def __init__(self, url: URL, token: str, trust: ssl.SSLContext | None) -> None:
        self._trust = trust
        self._url = url
        self._token = token.strip()

    @classmethod
    def find(cls, file: Path, url: str | None, token: str | None, ca: Path | None) -> Self:
        """A token in the policy file is only ever sent to the address in that file."""
        if url:
            return cls(_parse(url), token or "", _trusting(ca))
        try:
            admin = load_admin(file)
        except ConfigError as error:
            raise click.ClickException(f"{error}\nName the policy file with --file, or give --url.") from None
        host = _LOOPBACK.get(admin.listen.host, admin.listen.host)
        address = URL.build(scheme="https" if admin.tls else "http", host=host, port=admin.listen.port)
        return cls(
            address, token or admin.token, _trusting(ca) or (_pinned(admin.tls.cert) if admin.tls else None)
        )

    def messages(self, filters: Mapping[str, str | None]) -> Iterator[Json]:
        query = {name: value for name, value in filters.items() if value} | {"limit": "200"}
        while True:
            page = self._call("GET", f"messages?{urlencode(query, errors='surrogateescape')}")
            yield from page["messages"]
            if not page["next_cursor"]:
                return
            query["cursor"] = page["next_cursor"]

    def get(self, segments: list[str], query: str = "") -> Json:
        return self._call("GET", f"{_path(segments)}?{query}".removesuffix("?"))

    def post(self, segments: list[str], body: Json) -> Json:
        """An empty `reason` is left out, since an older gateway would refuse it."""
        given = {name: value for name, value in body.items() if (name, value) != ("reason", "")}
        return self._call("POST", _path(segments), json.dumps(given))

    def _call(self, method: str, target: str, body: str | None = None) -> Json:
        url = self._url
        headers = {"Content-Type": b"application/json"}
        if self._token:
            if not self._token.isprintable():
                raise click.ClickException("the admin token has a control character in it")
            headers["Authorization"] = f"Bearer {self._token}".encode()
        connect = partial(HTTPSConnection, context=self._trust) if url.scheme == "https" else HTTPConnection
        try:
            with closing(connect(url.raw_host or "", url.port, timeout=_TIMEOUT)) as connection:
                connection.request(method, f"{url.raw_path.rstrip('/')}/api/{target}", body, headers)
                response = connection.getresponse()
                content = response.read()
        except ssl.SSLCertVerificationError as error:
            hint = "give --ca, and in --url a name that the certificate has"
            raise click.ClickException(
                f"cannot trust {url.origin()} ({error.verify_message}); {hint}"
            ) from None
        except (OSError, HTTPException) as error:
            may_need_tls = url.scheme == "http" and isinstance(error, ConnectionResetError)
            hint = "; if it has `admin.tls`, write https:// in --url" * may_need_tls
            raise click.ClickException(f"no answer from a gateway at {url.origin()}: {error}{hint}") from None
        try:
            document: Json = json.loads(content)
            if response.status == 200:
                return document
            reason = document["error"]
        except (ValueError, KeyError, TypeError):
            reason = f"{url.origin()} answered {response.status}, and is not a gateway's admin listener"
        if response.status == 401:
            reason = "the admin token is missing or wrong; set SENDGATE_ADMIN_TOKEN, or give --token"
        raise click.ClickException(plain(str(reason)))


def _path(segments: list[str]) -> str:
    return "/".join(quote(each, safe="", errors="surrogateescape") for each in segments)


def _trusting(authority: Path | None) -> ssl.SSLContext | None:
    try:
        return ssl.create_default_context(cafile=authority) if authority else None
    except OSError as error:
        raise click.BadParameter(f"{authority} holds no certificate: {error}", param_hint="--ca") from None


def _pinned(chain: Path) -> ssl.SSLContext | None:
    """Trusts only the listener's own certificate, and so under any name: the policy file gives an address."""
    with suppress(OSError):
        if own := _CERTIFICATE.search(chain.read_text("ascii", "ignore")):
            context = ssl.create_default_context(cadata=own[0])
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
            context.check_hostname = False
            return context
    return None


def _parse(text: str) -> URL:
    try:
        url = URL(text if "://" in text else f"http://{text}")
    except ValueError:
        url = URL()
    if url.scheme not in ("http", "https") or not url.host:
        raise click.BadParameter("write it as http://127.0.0.1:9090", param_hint="--url")
    return url
