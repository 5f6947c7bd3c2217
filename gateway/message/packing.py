"""A message's record as bytes: MessagePack, which from format 2 is made small once the message has been sent.

What differs from one sent message to the next is taken out, and written in few bytes. The rest is much the same for
all of a sender's messages, so it is deflated once and remembered. It is too short to compress well alone, so deflate
starts from a dictionary. That is part of the stored format: a change to it needs a new first byte.
"""

import re
import zlib
from functools import lru_cache
from typing import Any

from msgspec import Struct, msgpack
from msgspec.structs import replace

from gateway.message import machine
from gateway.message.ids import created_at
from gateway.message.record import SENT, Message, Step

_SMALL = b"\xc1"  # which MessagePack never uses, so a release that knows only format 1 fails on it
_WINDOW_BITS = -11  # negative for no header; small, since setting it up is most of the work
_MEMORY_LEVEL = 4
_LONGEST_DEFLATED = 8192  # a send to thousands would hold up the event loop
_UUID_SIZE = 17  # a byte more than its digits need, which tells it from the same digits without hyphens
_HEXADECIMAL = re.compile(r"[0-9a-f]{24}|[0-9a-f]{32}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")

_DICTIONARY = (
    b"\xa6client\xa7send_at\xcf\xa8priority\xa5keyed\xc3\xa6policy\xa9public_id\xd9$\xa4held\x91\x93|messages|"
    b"\xa7receipt\xa9delivered\xa8campaign\xa5class\xa9marketing\xadtransactional\xa4line\xac+1\xa3sms\xa5email"
    b"\xa8provider\xa6twilio\xa8provider\xa8sendblue\xa8imessage\xa8provider\xaacustomerio\xa7generic"
    b"\x8d\xa2id\xa0\xa8upstream\xa4push\xa8provider\xa9onesignal\xa9operation\xa4send\xa7created\x00"
    b"\xaacredential\xb8\xa6fields\x86\xa8upstream\xa4push\xa9operation\xa4send\xa9direction\xa8outbound"
    b"\xa7channel\xa4push\xa7account\xd9$\xa4kind\xa7message\xaarecipients\x91\xacexternal_id:"
    b"\xa6status\xa4sent\xa8timeline\x92\x93\x00\xa7attempt\xa8HTTP 200\x93\x00\xa4sent\xa0"
    b"\xa8attempts\x01\xa8revision\x02\xa7expires\xce$\x0c\x84\x00"
)


_Text = Any  # str or bytes, which msgspec cannot decode as a union


class _Small(Struct, array_like=True, gc=False):
    """Bytes in place of text are hexadecimal digits, two to a byte."""

    credential: _Text  # these two extend the dictionary
    account: _Text
    rest: bytes
    name: _Text  # the first recipient's address, after its label
    tag: _Text  # the first, or None
    provider_id: _Text
    moments: list[int]  # of its creation, its steps and its last update, from the moment in its id


_encode = msgpack.Encoder().encode
_decode = msgpack.Decoder(Message).decode
_decode_small = msgpack.Decoder(_Small).decode


def pack(message: Message, store_format: int) -> bytes:
    if message.status is not SENT or store_format < 2:
        return _encode(message)
    recipients, tags, start = message.recipients, message.tags, created_at(message.id)
    label, colon, name = recipients[0].rpartition(":") if recipients else ("", "", "")
    moments, steps = [message.created - start], []
    for step in message.timeline:
        moments.append(step.at - start)
        steps.append(Step(0, step.event, step.detail))
    moments.append(message.updated - start)
    rest = replace(
        machine.archived(message),
        id="",
        created=0,
        recipients=recipients and [label + colon, *recipients[1:]],
        tags=tags[1:],
        timeline=steps,
        provider_id="",
        updated=0,
        expires=message.expires - message.updated,
    )
    if len(plain := _encode(rest)) > _LONGEST_DEFLATED:
        return _encode(machine.archived(message))
    quoted_id = message.id if message.public_id else ""
    common = _common(plain, quoted_id, message.credential, message.fields.get("account", ""))
    tag = _halved(tags[0]) if tags else None
    return _SMALL + _encode(_Small(*common, _halved(name), tag, _halved(message.provider_id), moments))


def unpack(message_id: str, packed: bytes) -> Message:
    if not packed.startswith(_SMALL):
        return _decode(packed)
    small, start = _decode_small(packed[1:]), created_at(message_id)
    dictionary = _dictionary(message_id, _whole(small.credential), _whole(small.account))
    rest = _decode(zlib.decompressobj(_WINDOW_BITS, dictionary).decompress(small.rest))
    created, *moments, updated = [start + moment for moment in small.moments]
    return replace(
        rest,
        id=message_id,
        created=created,
        recipients=rest.recipients and [rest.recipients[0] + _whole(small.name), *rest.recipients[1:]],
        tags=[] if small.tag is None else [_whole(small.tag), *rest.tags],
        timeline=[Step(at, step.event, step.detail) for at, step in zip(moments, rest.timeline, strict=True)],
        provider_id=_whole(small.provider_id),
        updated=updated,
        expires=updated + rest.expires,
    )


@lru_cache(maxsize=256)
def _common(
    rest: bytes, message_id: str, credential: str, account: str
) -> tuple[bytes | str, bytes | str, bytes]:
    dictionary = _dictionary(message_id, credential, account)
    deflater = zlib.compressobj(wbits=_WINDOW_BITS, memLevel=_MEMORY_LEVEL, zdict=dictionary)
    return _halved(credential), _halved(account), deflater.compress(rest) + deflater.flush()


def _dictionary(message_id: str, credential: str, account: str) -> bytes:
    """Deflate counts back from the end, so what was deflated without the id is read with it too."""
    return message_id.encode() + _DICTIONARY + (credential + account).encode()


def _halved(text: str) -> bytes | str:
    """As bytes if it is a tag or a UUID."""
    if len(text) not in (24, 32, 36) or not _HEXADECIMAL.fullmatch(text):
        return text
    return bytes.fromhex(text.replace("-", "") + "00" if "-" in text else text)


def _whole(halved: bytes | str) -> str:
    if isinstance(halved, str):
        return halved
    digits = halved.hex()
    if len(halved) != _UUID_SIZE:
        return digits
    return f"{digits[:8]}-{digits[8:12]}-{digits[12:16]}-{digits[16:20]}-{digits[20:32]}"
