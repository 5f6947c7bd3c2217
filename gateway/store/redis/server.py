"""From `store.url` to a connection to the primary."""

import asyncio
from collections import Counter
from pathlib import Path
from ssl import SSLCertVerificationError
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from redis.asyncio import Connection, SSLConnection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, NoPermissionError, RedisError, ResponseError

from gateway.store.base import StoreUnusable
from gateway.store.redis.cluster import Address, shard_of, slot_of

_SCHEMES = ("redis", "rediss", "redis+sentinel", "rediss+sentinel", "redis+cluster", "rediss+cluster")
_PASSING = ("BUSY", "MISCONF", "NOREPLICAS", "UNBLOCKED")  # refusals that redis-py has no class for
_TLS_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_FORMS = (
    "redis[s]://[[user]:password@]host[:port][/db], "
    "redis[s]+sentinel://[[user]:password@]host:port,host:port/service[/db] or "
    "redis[s]+cluster://[[user]:password@]host:port,host:port"
)


class Server:
    """One server, or whichever the Sentinels or a cluster name. No error quotes the URL, which may hold a password."""

    def __init__(self, url: str, timeout: float, namespace: str) -> None:
        self._timeout = timeout
        self._slot = slot_of(namespace)
        self._shard: list[Address] = []  # as last heard: those in the URL may all have been replaced
        try:
            self._parse(url)
        except ValueError:
            raise StoreUnusable(
                f"the store's URL must look like {_FORMS}, with the password percent-encoded"
            ) from None

    def _parse(self, url: str) -> None:
        scheme, _, rest = url.partition("://")
        rest, _, query = rest.partition("?")
        authority, _, path = rest.partition("/")
        credentials, _, hosts = authority.rpartition("@")
        self._username, _, self._password = map(unquote, credentials.partition(":"))
        segments = [unquote(segment) for segment in path.split("/") if segment]
        has_sentinels = scheme.endswith("+sentinel")
        self.is_cluster = scheme.endswith("+cluster")
        self.service = segments.pop(0) if has_sentinels and segments else ""
        self._addresses = [_address(host, 26379 if has_sentinels else 6379) for host in hosts.split(",")]
        (db,) = segments or ["0"]
        self._db = int(db)
        is_complete = bool(self.service) if has_sentinels else len(self._addresses) == 1
        if self.is_cluster:
            is_complete = self._db == 0
        if scheme not in _SCHEMES or not is_complete or "@" in path:
            raise ValueError

        self._tls = scheme.startswith("rediss")
        self._options: dict[str, Any] = dict(parse_qsl(query.replace("+", "%2B"), strict_parsing=True))
        self._sentinel_password = self._options.pop("sentinel_password", "") if has_sentinels else ""
        if not self._options.keys() <= set(_TLS_OPTIONS if self._tls else ()):
            raise StoreUnusable(
                "the store's URL has an option that does not apply: "
                f"rediss:// takes {', '.join(_TLS_OPTIONS)}, and redis+sentinel:// takes sentinel_password"
            )
        for option, file in self._options.items():
            if not Path(file).is_file():
                raise StoreUnusable(f"the store's URL gives {option} as {file}, which is not a file")

    def __str__(self) -> str:
        addresses = ",".join(f"{host}:{port}" for host, port in self._addresses)
        if self.is_cluster:
            return f"{addresses} (cluster, slot {self._slot})"
        return f"{self.service} (Sentinel at {addresses})" if self.service else addresses

    def redact(self, text: str) -> str:
        """A server may quote a command that it refuses."""
        for password in filter(None, (self._password, self._sentinel_password)):
            text = text.replace(password, "***")
        return text

    async def connect(self) -> Connection:
        address = await self.primary()
        connection = self._connection(address, self._username, self._password, self._db)
        await connection.connect()  # type: ignore[no-untyped-call]
        return connection

    async def primary(self) -> Address:
        """The answer of most Sentinels or nodes. Once one has answered, the others get only a moment more."""
        if not (self.service or self.is_cluster):
            return self._addresses[0]
        questions = [asyncio.create_task(self._ask(each)) for each in {*self._addresses, *self._shard}]
        try:
            for question in asyncio.as_completed(questions):
                if isinstance(await question, tuple):
                    await asyncio.wait(questions, timeout=min(self._timeout / 4, 0.25))
                    break
            answers = [question.result() for question in questions if question.done()]
        finally:
            for question in questions:
                question.cancel()
        if votes := Counter(answer for answer in answers if isinstance(answer, tuple)):
            return votes.most_common(1)[0][0]
        errors = [answer for answer in answers if isinstance(answer, Exception)]
        error = max(errors, key=is_misconfigured)
        raise RedisError(
            f"no {'node' if self.is_cluster else 'Sentinel'} names a primary: {error}"
        ) from error

    async def _ask(self, address: Address) -> Address | Exception:
        """The primary, or why this one does not say."""
        try:
            return await (self._ask_node if self.is_cluster else self._ask_sentinel)(address)
        except (RedisError, OSError, StoreUnusable) as error:
            return error

    async def _ask_node(self, node: Address) -> Address:
        ranges = await self._ask_as(node, self._username, self._password, "CLUSTER", "SLOTS")
        if not (shard := shard_of(self._slot, ranges, node[0])):
            raise RedisError("the slot is not served")
        self._shard = shard
        return shard[0]

    async def _ask_sentinel(self, sentinel: Address) -> Address:
        question = "SENTINEL", "GET-MASTER-ADDR-BY-NAME", self.service
        try:
            answer = await self._ask_as(sentinel, "", self._sentinel_password, *question)
        except AuthenticationError:
            if self._sentinel_password or not self._password:
                raise
            answer = await self._ask_as(sentinel, self._username, self._password, *question)
        if not answer:
            raise StoreUnusable(f"{self.service} is not monitored")
        return answer[0].decode(), int(answer[1])

    async def _ask_as(self, address: Address, username: str, password: str, *question: str) -> Any:
        connection = self._connection(address, username, password, 0)
        try:
            return await execute(connection, *question)
        finally:
            await connection.disconnect(nowait=True)

    def _connection(self, address: Address, username: str, password: str, db: int) -> Connection:
        # No retries, which could run a script twice. No timeouts, which a busy event loop would set off.
        return (SSLConnection if self._tls else Connection)(
            host=address[0],
            port=address[1],
            username=username or None,
            password=password or None,
            db=db,
            protocol=2,
            retry=Retry(NoBackoff(), 0),
            socket_timeout=None,
            socket_connect_timeout=None,
            driver_info=None,
            **self._options,
        )


async def execute(connection: Connection, *command: str | bytes | int) -> Any:
    await connection.send_command(*command)
    return await connection.read_response()


def is_misconfigured(error: BaseException | None) -> bool:
    """Whether a server answered and refused, so that waiting will not help."""
    while error:
        if isinstance(
            error, StoreUnusable | AuthenticationError | NoPermissionError | SSLCertVerificationError
        ):
            return True
        if type(error) is ResponseError and not str(error).startswith(_PASSING):
            return True
        error = error.__cause__ or error.__context__
    return False


def _address(text: str, default_port: int) -> Address:
    parts = urlsplit(f"//{text}")
    if not parts.hostname or parts.fragment:
        raise ValueError
    return parts.hostname, parts.port or default_port
