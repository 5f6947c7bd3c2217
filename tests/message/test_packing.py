import zlib

from gateway.message import packing
from gateway.message.record import SENT, Message, Step

MESSAGE = Message(
    id="01a2998e-e327-7000-bb22-9c177ede67b7",
    upstream="push",
    provider="onesignal",
    operation="send",
    created=1797872608040,
    recipients=["external_id:zoë"],
    status=SENT,
    timeline=[Step(1797872608040, "attempt", "HTTP 200")],
)


def test_what_format_2_has_stored_can_always_be_read():
    stored = bytes.fromhex(
        "c1bbc7c0018e0162d4a286316971b66866df630de400dd801ca255f98757630dc88993e19a31421300"
    )
    assert packing.unpack(MESSAGE.id, stored) == MESSAGE


def test_the_dictionary_is_part_of_the_format():
    assert zlib.crc32(packing._DICTIONARY) == 2794802774


def test_a_record_is_read_back_from_either_form_and_deflating_halves_it():
    plain, deflated = (packing.pack(MESSAGE, each) for each in (1, 2))
    assert packing.unpack(MESSAGE.id, plain) == packing.unpack(MESSAGE.id, deflated) == MESSAGE
    assert len(deflated) < len(plain) / 2
