"""Calling a running gateway's admin API."""

import json
from collections.abc import Iterator, Mapping
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote, urlencode

import click
from yarl import URL

from gateway.config import ConfigError, load

Json = dict[str, Any]

_TIMEOUT = 60
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class AdminClient:
    """Goes straight to the listener: through no proxy, and after no redirect, so the token goes nowhere else."""

    def __init__(self, url: URL, token: str) -> None:
        self._url = url
        self._token = token.strip()

    @classmethod
    def find(cls, file: Path, url: str | None, token: str | None) -> Self:
        """A token in the policy file is only ever sent to the address in that file."""
        if url:
            return cls(_parse(url), token or "")
        try:
            admin = load(file, offline=True).admin  # the providers' secrets are not needed here
        except ConfigError as error:
            raise click.ClickException(f"{error}\nName the policy file with --file, or give --url.") from None
        host = _LOOPBACK.get(admin.listen.host, admin.listen.host)
        address = URL.build(scheme="http", host=host, port=admin.listen.port)
        return cls(address, token or admin.token)

    def messages(self, filters: Mapping[str, str | None]) -> Iterator[Json]:
        query = {name: value for name, value in filters.items() if value} | {"limit": "200"}
        while True:
            page = self._call("GET", f"messages?{urlencode(query, errors='surrogateescape')}")
            yield from page["messages"]
            if not page["next_cursor"]:
                return
            query["cursor"] = page["next_cursor"]

    def post(self, segments: list[str], body: Json) -> Json:
        path = "/".join(quote(each, safe="", errors="surrogateescape") for each in segments)
        return self._call("POST", path, json.dumps(body))

    def _call(self, method: str, target: str, body: str | None = None) -> Json:
        url = self._url
        headers = {"Content-Type": b"application/json"}
        if self._token:
            if not self._token.isprintable():
                raise click.ClickException("the admin token has a control character in it")
            headers["Authorization"] = f"Bearer {self._token}".encode()
        connect = HTTPSConnection if url.scheme == "https" else HTTPConnection
        try:
            with closing(connect(url.raw_host or "", url.port, timeout=_TIMEOUT)) as connection:
                connection.request(method, f"{url.raw_path.rstrip('/')}/api/{target}", body, headers)
                response = connection.getresponse()
                content = response.read()
        except (OSError, HTTPException) as error:
            raise click.ClickException(f"no answer from a gateway at {url.origin()}: {error}") from None
        try:
            document: Json = json.loads(content)
            if response.status == 200:
                return document
            reason = document["error"]
        except (ValueError, KeyError, TypeError):
            reason = f"{url.origin()} answered {response.status}, and is not a gateway's admin listener"
        if response.status == 401:
            reason = "the admin token is missing or wrong; set SENDGATE_ADMIN_TOKEN, or give --token"
        raise click.ClickException(reason)


def _parse(text: str) -> URL:
    try:
        url = URL(text if "://" in text else f"http://{text}")
    except ValueError:
        url = URL()
    if url.scheme not in ("http", "https") or not url.host:
        raise click.BadParameter("write it as http://127.0.0.1:9090", param_hint="--url")
    return url
