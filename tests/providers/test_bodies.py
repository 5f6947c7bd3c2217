import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.providers import bodies
from gateway.providers.moments import moment, scheduled
from gateway.wire import Unreadable
from tests.providers.samples import form_request, request


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b'{"to": 1, "to": 2}', "the JSON key to is repeated"),
        (b'{"to": 1, "t\\u006f": "\\u003a"}', "the JSON key to is repeated"),
        (b'{"x": {"a@b.example": 1, "a@b.example": 2}}', "a JSON key is repeated"),
        (b'{\n"to": }', "line 2, column 7"),
        (b'{"to": NaN}', "number that JSON does not allow"),
        (b'{"to": "\xff"}', "not UTF-8, at byte 8"),
        (b"[]", "must be a JSON object"),
        (b'{"a":' * 65 + b"1" + b"}" * 65, "nested more than 64"),
        (b"[" * 100_000, "nested more than 64"),
    ],
    ids=range(9),
)
def test_json_that_could_be_read_two_ways_or_none_is_refused_with_its_cause(content, reason):
    with pytest.raises(Unreadable, match=reason):
        bodies.json_object(request("/", content))


@pytest.mark.parametrize(
    "content", [b'{"a": 1, "a": 1}', b'{"a": "cut \\ud83d"}', b'{"a":' * 64 + b"1" + b"}" * 64], ids=range(3)
)
def test_odd_json_with_one_meaning_is_read(content):
    assert bodies.json_object(request("/", content)) == json.loads(content)


def test_an_edit_keeps_the_bytes_of_other_members():
    content = b'{\n "price": 1.10,\n "to": [1, 2],\n "old": "\\u00e9"\n}\n'
    edited = bodies.set_members(content, {"to": [2], "old": bodies.REMOVE, "key": "k"})
    assert edited == b'{\n "price": 1.10,\n "to": [2],"key":"k"\n}\n'
    assert bodies.add_member(b"{ }", "key", "k") == b'{ "key":"k"}'


NAMES = st.text('ab{}":,\\é', max_size=2)
OBJECTS = st.dictionaries(NAMES, st.none() | NAMES | st.lists(st.dictionaries(NAMES, NAMES), max_size=2))


@given(OBJECTS, OBJECTS, st.sets(NAMES), st.sampled_from([None, 1]))
def test_editing_bytes_agrees_with_editing_the_parsed_object(document, changes, removed, indent):
    content = json.dumps(document, indent=indent, ensure_ascii=False).encode()
    edited = bodies.set_members(content, changes | dict.fromkeys(removed, bodies.REMOVE))
    assert json.loads(edited) == {
        name: value for name, value in (document | changes).items() if name not in removed
    }


def test_a_form_list_may_be_repeated_or_bracketed():
    sent = form_request("/", [("to[0]", "a"), ("to", "b"), ("to[]", "c"), ("text", "hi")])
    assert bodies.form_fields(sent, {"to"}) == {"to": ["a", "b", "c"], "text": "hi"}


def test_setting_a_form_field_replaces_every_spelling_of_it():
    assert bodies.set_form_field(b"Fr%6Fm=&Body=a%20b&From", "From", "+1") == b"Body=a%20b&From=%2B1"


@pytest.mark.parametrize(
    "written",
    [
        "2015-09-24T21:00:00Z",
        "2015-09-24T21:00:00",
        "2015-09-24T14:00:00.000-07:00",
        "2015-09-24 14:00:00 GMT-0700",
        "2015-09-24 14:00:00 -0700",
        "2015-09-24 21:00:00 UTC",
        "2015-09-25 02:30:00 GMT+0530",
        "2015-09-24 2:00 PM PDT",
        "Thu Sep 24 2015 14:00:00 GMT-0700 (PDT)",
        "Thu Sep 24 2015 14:00:00 GMT-0700 (Pacific Daylight Time)",
        "September 24th 2015, 2:00:00 pm UTC-07:00",
        "Sept 24 2015 14:00:00 GMT-0700",
        "Thu, 24 Sep 2015 21:00:00 GMT",
        "2015-09-25 07:00:00 AEST+1000",
        "2015-09-25 07:00:00 AEST",
        "2015-09-25 00:00:00 +03+0300",
        "2015-09-24 23:00:00 GMT+0200+0200",
        "2015-09-25 02:30:00 IST+0530",
        "2015-09-24 23:00:00.000000 Europe/Paris",
        "2015-09-24 14:00:00 Etc/GMT+7",
        "Thursday, 24-Sep-2015 23:00:00 CEST",
        "Thu, 24 Sep 2015 14:00:00.000000000 PDT -07:00",
        "Thu Sep 24 14:00:00 PDT 2015",
        "Thu Sep 24 21:00:00 +0000 2015",
        "Thu Sep 24 21:00:00 2015",
        "2015-09-24T14:00-07:00[America/Los_Angeles]",
        "2015-09-24T21:00Z[UTC]",
        "Sep 24, 2015, 9:00:00\u202fPM",
        "2015-09-24 14:00:00.5 -0700 PDT m=+0.000012",
        "2015-09-25 00:00:00 +0300 +03",
        "Thu Sep 24 2015 23:00:00 GMT+0200 (Mitteleuropäische Sommerzeit)",
        "9/24/2015, 9:00:00 PM",
        "24.09.2015 21:00",
        "September 24, 2015 at 2 p.m. PDT",
    ],
)
def test_every_spelling_of_a_date_is_the_same_moment(written):
    assert moment(written) == 1_443_128_400_000


@pytest.mark.parametrize(
    "written", ["tomorrow", "03/04/2030", "2030-02-30", "2030-01-01 10:00 IST", "9999-01-01"]
)
def test_a_doubtful_date_is_not_guessed(written):
    assert moment(written) is scheduled(written) is None
