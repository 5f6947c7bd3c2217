import zlib

from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from gateway.message import packing
from gateway.message.record import SENT, Message, Step

MESSAGE = Message(
    id="01a2998e-e327-7000-bb22-9c177ede67b7",
    upstream="push",
    provider="onesignal",
    operation="send",
    created=1797872608040,
    credential="c3c578f715e193da74225102",
    fields={"account": "5eb5a37e-b458-41e3-ac11-000c2940e62c"},
    recipients=["external_id:zoë"],
    tags=["b855179058432f5ee9906348"],
    status=SENT,
    timeline=[Step(1797872608040, "attempt", "HTTP 200")],
    provider_id="c9aefc71-8f34-42e1-b0d0-dbf908f0ee95",
    updated=1797872608043,
    expires=1798477408043,
)
TEXTS = (
    st.text()
    | st.text("0aF-: ", max_size=40)
    | st.uuids().map(str)
    | st.binary(min_size=11, max_size=18).map(bytes.hex)
)
MOMENTS = st.integers(0, 10**13)


def test_what_format_2_has_stored_can_always_be_read():
    stored = bytes.fromhex(
        "c197c40cc3c578f715e193da74225102c4115eb5a37eb45841e3ac11000c2940e62c00c41cbbc7c04db5e0c4e50e683037"
        "22428a189791168013b104204a200100a47a6fc3abc40cb855179058432f5ee9906348c411c9aefc718f3442e1b0d0dbf9"
        "08f0ee950093010104"
    )
    assert packing.unpack(MESSAGE.id, stored) == MESSAGE


def test_the_dictionary_is_part_of_the_format():
    assert zlib.crc32(packing._DICTIONARY) == 618038444


def test_a_record_is_read_back_from_either_form_and_deflating_halves_it():
    plain, deflated = (packing.pack(MESSAGE, each) for each in (1, 2))
    assert packing.unpack(MESSAGE.id, plain) == packing.unpack(MESSAGE.id, deflated) == MESSAGE
    assert len(deflated) < len(plain) / 2


@given(
    st.fixed_dictionaries(
        {
            "credential": TEXTS,
            "fields": st.dictionaries(st.sampled_from(["account", "line"]), TEXTS),
            "recipients": st.lists(TEXTS, max_size=3),
            "tags": st.lists(TEXTS, max_size=3),
            "provider_id": TEXTS,
            "public_id": st.sampled_from(["", MESSAGE.id]),
            "timeline": st.lists(st.builds(Step, MOMENTS, TEXTS, TEXTS), max_size=3),
            "created": MOMENTS,
            "updated": MOMENTS,
            "expires": MOMENTS,
        }
    )
)
def test_whatever_a_sent_message_holds_is_read_back(changes):
    message = replace(MESSAGE, **changes)
    assert packing.unpack(message.id, packing.pack(message, 2)) == message


def test_a_send_to_thousands_is_read_back():
    message = replace(MESSAGE, recipients=[f"external_id:{n}" for n in range(2000)])
    assert packing.unpack(message.id, packing.pack(message, 2)) == message
