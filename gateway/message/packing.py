"""A message's record as bytes: MessagePack, which from format 2 is deflated once the message has been sent.

A record is too short to compress well alone. So deflate starts from a dictionary of what most records say, and of
the message's id. The dictionary is part of the stored format: a change to it needs a new first byte.
"""

import zlib

from msgspec import msgpack

from gateway.message import machine
from gateway.message.record import SENT, Message

_DEFLATED = b"\xc1"  # which MessagePack never uses, so a release that knows only format 1 fails on it
_WINDOW_BITS = -11  # negative for no header; small, since setting it up is most of the work
_MEMORY_LEVEL = 4
_LONGEST_DEFLATED = 8192  # a send to thousands would hold up the event loop

_DICTIONARY = (
    b"\xa6client\xa7send_at\xcf\xa8priority\xa5keyed\xc3\xa6policy\xa9public_id\xd9$\xa4held\x91\x93|messages|"
    b"\xa7receipt\xa9delivered\xa8campaign\xa5class\xa9marketing\xadtransactional\xa4line\xac+1\xa3sms\xa5email"
    b"\xa8provider\xa6twilio\xa8provider\xa8sendblue\xa8imessage\xa8provider\xaacustomerio\xa7generic"
    b"\xde\x00\x14\xa2id\xd9$\xa8provider\xa9onesignal\xa9operation\xa4send\xa7created\xcf\x00\x00\x01"
    b"\xaacredential\xb8\xa6fields\x86\xa8upstream\xa4push\xa9operation\xa4send\xa9direction\xa8outbound"
    b"\xa7channel\xa4push\xa7account\xd9$\xa4kind\xa7message\xaarecipients\x91external_id:\xa4tags\x91\xb8"
    b"\xa3key\xd9$\xa6status\xa4sent\xa8timeline\x92\x93\xcf\x00\x00\x01\xa7attempt\xa8HTTP 200\x93\xcf\x00\x00\x01"
    b"\xa4sent\xa0\xabprovider_id\xd9$\xa8attempts\x01\xa5tries\x01\xactrying_since\xcf\x00\x00\x01"
    b"\xaddedupes_until\xcf\x00\x00\x01\xa8revision\x02\xa7updated\xcf\x00\x00\x01\xa7expires\xcf\x00\x00\x01"
)

_encode = msgpack.Encoder().encode
_decode = msgpack.Decoder(Message).decode


def pack(message: Message, store_format: int) -> bytes:
    if message.status is not SENT or store_format < 2:
        return _encode(message)
    plain = _encode(machine.archived(message))
    if len(plain) > _LONGEST_DEFLATED:
        return plain
    dictionary = _DICTIONARY + message.id.encode()
    deflater = zlib.compressobj(wbits=_WINDOW_BITS, memLevel=_MEMORY_LEVEL, zdict=dictionary)
    return _DEFLATED + deflater.compress(plain) + deflater.flush()


def unpack(message_id: str, packed: bytes) -> Message:
    if packed.startswith(_DEFLATED):
        packed = zlib.decompressobj(_WINDOW_BITS, _DICTIONARY + message_id.encode()).decompress(packed[1:])
    return _decode(packed)
