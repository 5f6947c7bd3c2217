"""The route table, against every write in Twilio's own SDK."""

import re
from pathlib import Path

import pytest
import twilio

from gateway.providers.base import Settings
from gateway.providers.twilio import Twilio
from tests.providers.samples import CONTACT, LINE, form_request

BASES = {
    "api/v2010": "/2010-04-01",
    "verify/v2": "/v2",
    "conversations/v1": "/v1",
    "notify/v1": "/v1",
    "studio/v1": "/v1",
    "studio/v2": "/v2",
}
FIELDS = {"To": CONTACT, "From": LINE, "PhoneNumber": CONTACT, "Identity": "ann"}


def writes(product, base):
    for source in (Path(twilio.__file__).parent / "rest" / product).rglob("*.py"):
        for resource in source.read_text().split("\nclass "):
            if uri := re.search(r'self\._uri = \(?\s*"([^"]+)"', resource):
                for method in set(re.findall(r'method="(POST|PUT|PATCH|DELETE)"', resource)):
                    yield method, base + re.sub(r"\{\w+\}", "XX1", uri[1])


def read(method, path, settings=Settings()):
    request = form_request(path, FIELDS)
    request.method = method
    return Twilio(settings).read(request)


def test_every_write_of_the_sdk_is_known_and_these_reach_a_person():
    calls = [read(*write) for product in BASES.items() for write in writes(*product)]
    assert len(calls) > 200
    assert [(call.request.method, call.request.path) for call in calls if call.is_unknown] == []
    reaching = {
        (call.operation, call.request.path.replace("/XX1", "").removesuffix(".json"))
        for call in calls
        if call.recipients
    }
    assert reaching == {
        ("send", "/2010-04-01/Accounts/Messages"),
        ("call", "/2010-04-01/Accounts/Calls"),
        ("call", "/2010-04-01/Accounts/Conferences/Participants"),
        ("call", "/2010-04-01/Accounts/OutgoingCallerIds"),
        ("send", "/v2/Services/Verifications"),
        ("send", "/v2/Services/Entities/Challenges"),
        ("send", "/v2/Services/Entities/Challenges/Notifications"),
        ("send", "/v1/Conversations/Messages"),
        ("send", "/v1/Services/Conversations/Messages"),
        ("send", "/v1/Services/Notifications"),
        ("send", "/v1/Flows/Engagements"),
        ("send", "/v1/Flows/Executions"),
        ("send", "/v2/Flows/Executions"),
    }


@pytest.mark.parametrize(
    "path",
    [
        "/v1/Services/KS1/Sessions/KC1/Participants/KP1/MessageInteractions",
        "/v1/Services/IS1/Channels/CH1/Messages",
        "/v2/Services/IS1/Channels/CH1/Messages",
        "/v2/Conversations/c1/Actions",
        "/v1/Workspaces/WS1/Tasks/WT1/Reservations/WR1",
    ],
)
def test_a_send_of_any_other_product_is_never_taken_for_harmless(path):
    assert read("POST", path).is_unknown


@pytest.mark.parametrize(
    ("url_path", "path"),
    [
        ("/2010-04-01", "/Accounts/AC1/Messages.json"),
        ("/2010-04-01/Accounts/AC1", "/Messages"),
        ("/v2", "/Flows/FW1/Executions"),
    ],
)
def test_a_url_may_hold_the_start_of_the_path(url_path, path):
    assert read("POST", path, Settings(url_path=url_path)).recipients == [CONTACT]
