"""Requests and answers in the store, encrypted and byte for byte."""

from itertools import chain

from msgspec import Struct, msgpack

from gateway import keys
from gateway.message.record import Message
from gateway.store.base import Transaction
from gateway.store.vault import Vault
from gateway.wire import Headers, Request, Response


class _StoredRequest(Struct, array_like=True):
    head: bytes
    body: bytes


class _StoredAnswer(Struct, array_like=True):
    status: int
    head: bytes
    body: bytes


def keep_request(tx: Transaction, vault: Vault, message: Message, request: Request) -> None:
    stored = _StoredRequest(
        _pack([request.method, request.path, request.query], request.headers), request.body
    )
    tx.put(keys.request(message.id), vault.seal(msgpack.encode(stored)), message.expires)


def request(tx: Transaction, vault: Vault, message_id: str) -> Request | None:
    if (sealed := tx.get(keys.request(message_id))) is None:
        return None
    stored = msgpack.decode(vault.unseal(sealed), type=_StoredRequest)
    (method, path, query), headers = _unpack(stored.head, 3)
    return Request(method, path, query, headers, stored.body)


def keep_answer(tx: Transaction, vault: Vault, key: str, response: Response, expires: int) -> None:
    stored = _StoredAnswer(response.status, _pack([], response.headers), response.body)
    tx.put(key, vault.seal(msgpack.encode(stored)), expires)


def answer(tx: Transaction, vault: Vault, key: str) -> Response | None:
    if (sealed := tx.get(key)) is None:
        return None
    stored = msgpack.decode(vault.unseal(sealed), type=_StoredAnswer)
    return Response(stored.status, _unpack(stored.head, 0)[1], stored.body)


def _pack(first: list[str], headers: Headers) -> bytes:
    """No part of an HTTP head holds a line feed, but any may hold bytes that are not UTF-8."""
    return "\n".join(chain(first, *headers.items())).encode("utf-8", "surrogateescape")


def _unpack(head: bytes, leading: int) -> tuple[list[str], Headers]:
    parts = head.decode(errors="surrogateescape").split("\n") if head else []
    return parts[:leading], Headers(zip(parts[leading::2], parts[leading + 1 :: 2], strict=True))
