"""A described webhook's signature."""

import binascii
import hmac
import re
from base64 import b64decode, b64encode
from collections.abc import Callable, Mapping
from typing import Any

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_der_public_key

from gateway.clock import DAY
from gateway.providers.base import same_secret
from gateway.providers.generic.expressions import Document, Expression
from gateway.providers.generic.times import written_moment
from gateway.wire import Request

_PART = re.compile(r"\{([^{}]*)\}")
_LABEL = re.compile(r"^\w+=(?=[^=])")  # `sha256=`, but not the padding of base64
_ARMOUR = re.compile(r"-----[A-Z ]+-----|\s")
_GOOD_FOR = DAY  # a signature that leaves the body out; it must be less than an event's id is remembered


class Signature:
    def __init__(self, described: Mapping[str, Any]) -> None:
        self._header: str = described.get("header", "")
        self._field, self._signed_at = (
            Expression(described.get(key, ""), key, ("body",)) for key in ("field", "signed_at")
        )
        self._algorithm: str = described.get("algorithm", "sha256")
        self._is_hex = described.get("encoding", "hex") == "hex"
        self._secret_is_base64 = described.get("secret_encoding") == "base64"
        self._parts = _PART.split(described.get("signs", "{body}"))  # text, placeholder, text, ...
        names = self._parts[1::2]
        for name in names:
            if not re.fullmatch(r"body(\.\w+)*|url|headers\.[\w-]+", name):
                raise ValueError(
                    f"`signs` has no {{{name}}}; it has {{body}}, {{url}} and {{headers.NAME}}, or {{body.NAME}}"
                )
        self._in_body = {each: Expression(each, "signs", ("body",)) for each in names if each[:5] == "body."}
        self.covers_body = "body" in names
        if bool(self._header) == bool(self._field):
            raise ValueError("`signature` needs `header` or `field`, and not both")
        if not self.covers_body and not self.covers(self._signed_at):
            raise ValueError(
                "`signs` must include {body}, or one signature would vouch for any event; "
                "or else the place that `signed_at` names"
            )

    def covers(self, place: Expression) -> bool:
        return place.source in self._in_body

    def verify(
        self, request: Request, read: Callable[[], Document], secret: str, url: str, now: int
    ) -> bool | None:
        """`read` parses the request, which is left undone where it can be: anybody may have sent it."""
        document = read() if self._field or self._in_body else {}
        given = request.headers.get(self._header) if self._header else self._field.text(document) or None
        if given is None:
            return None
        if self._signed_at and abs(now - (written_moment(self._signed_at.text(document)) or 0)) > _GOOD_FOR:
            return False
        # While a secret is rotated, a header holds several signatures.
        signatures = [_LABEL.sub("", word) for word in re.split(r"[\s,;]+", given)]
        signed = self._signed(request, document, url)
        if self._algorithm == "ecdsa":
            return any(self._is_by_key(secret, each, signed) for each in signatures[:4])
        if not (key := self._key(secret)):
            return False
        mac = hmac.digest(key, signed, self._algorithm)
        expected = mac.hex() if self._is_hex else b64encode(mac).decode()
        return any(same_secret(each.lower() if self._is_hex else each, expected) for each in signatures)

    def _is_by_key(self, public_key: str, signature: str, signed: bytes) -> bool:
        try:
            key = load_der_public_key(b64decode(_ARMOUR.sub("", public_key)))
            if not isinstance(key, ec.EllipticCurvePublicKey):
                return False
            key.verify((bytes.fromhex if self._is_hex else b64decode)(signature), signed, ec.ECDSA(SHA256()))
        except (InvalidSignature, UnsupportedAlgorithm, ValueError):
            return False
        return True

    def _key(self, secret: str) -> bytes:
        if not self._secret_is_base64:
            return secret.encode()
        try:
            return b64decode(secret.removeprefix("whsec_").encode(), validate=True)
        except binascii.Error:
            return b""

    def _signed(self, request: Request, document: Document, url: str) -> bytes:
        def value(name: str) -> bytes:
            if name == "body":
                return request.body
            if name in self._in_body:
                return self._in_body[name].text(document).encode()
            text = url if name == "url" else request.headers.get(name.removeprefix("headers."), "")
            return text.encode(errors="replace")

        return b"".join(value(part) if index % 2 else part.encode() for index, part in enumerate(self._parts))
