"""Every route that writes, and every field that says who, when or until when."""

import json
import re

import onesignal
import pytest
from onesignal.api.default_api import DefaultApi

from gateway.clock import DAY, SECOND
from gateway.providers.base import Settings
from gateway.providers.onesignal import OneSignal
from gateway.wire import Unreadable
from tests.providers.samples import APP, KEY, request

adapter = OneSignal(Settings(user_tags=("uid",)))
ALICE = {"include_aliases": {"external_id": ["alice"]}}
OR = {"operator": "OR"}


def send(target="/notifications", **fields):
    return adapter.read(request(target, {"app_id": APP} | fields))


def tag(value, key="uid", relation="="):
    return {"field": "tag", "key": key, "relation": relation, "value": value}


def test_no_write_of_the_official_sdk_is_unknown_and_each_message_id_is_a_reference():
    endpoints = [
        each.settings
        for each in vars(DefaultApi(onesignal.ApiClient())).values()
        if hasattr(each, "settings")
    ]
    assert len(endpoints) > 40
    for each in endpoints:
        path = re.sub(r"\{\w+\}", APP, each["endpoint_path"].replace("{notification_id}", KEY))
        call = adapter.read(request(path, {"app_id": APP, "events": [{}]}, each["http_method"]))
        assert not call.is_unknown, path
        assert call.reference == (KEY if "{notification_id}" in each["endpoint_path"] else ""), path


def test_a_write_in_no_table_is_unknown():
    assert send(f"/apps/{APP}/broadcasts").is_unknown


@pytest.mark.parametrize(
    ("edit", "operation"),
    [
        ({"state": "active"}, "send"),
        ({"state": "scheduled"}, "send"),
        ({"state": "archived"}, "other"),
        ({"name": "n"}, "other"),
    ],
)
def test_setting_a_journey_going_is_a_send(edit, operation):
    call = adapter.read(request(f"/apps/{APP}/journeys/{KEY}", edit, "PATCH"))
    assert (call.operation, bool(call.audience)) == (operation, operation == "send")
    assert adapter.with_key(call, KEY) == call.request


@pytest.mark.parametrize(
    ("query", "fields", "channel"),
    [
        ("c=email", {"template_id": "t"}, "email"),
        ("c=SMS", {"contents": {"en": "Hi"}}, "sms"),
        ("c=push", {"template_id": "t"}, "push"),
        ("c=push", {"email_subject": "s"}, "email"),
        ("c=email", {"target_channel": "push"}, "push"),
        ("c=email&c=sms", {"template_id": "t"}, ""),
    ],
)
def test_the_query_names_the_channel_where_the_body_does_not(query, fields, channel):
    assert send(f"/notifications?{query}", **ALICE, **fields).channel == channel


@pytest.mark.parametrize(
    ("fields", "reaches"),
    [({}, False), ({"template_id": "t"}, None), ({"template_id": "t", "include_unsubscribed": False}, False)],
)
def test_a_template_may_say_that_an_email_reaches_the_unsubscribed(fields, reaches):
    assert send(email_to=["a@b.example"], **fields).reaches_opted_out is reaches


@pytest.mark.parametrize(
    ("fields", "recipients"),
    [
        ({"filters": [tag("a")]}, ["external_id:a"]),
        (
            {"filters": [tag("vip", "plan"), {"operator": "AND"}, tag(7), OR, tag("b")]},
            ["external_id:7", "external_id:b"],
        ),
        ({"tags": [{"key": "uid", "relation": "=", "value": "a"}]}, ["external_id:a"]),
        ({"filters": [{"field": "email", "value": "A@b.example"}]}, ["email:a@b.example"]),
        ({"filters": [tag("a"), OR, tag("vip", "plan")]}, []),
        ({"filters": [tag("a"), tag("vip", "plan") | OR]}, []),
        ({"filters": [tag("a"), {"operator": "or"}, tag("vip", "plan")]}, []),
        ({"filters": [tag("a"), OR]}, []),
        ({"filters": [tag("a", relation="!=")]}, []),
        ({"filters": [tag("")]}, []),
        ({"filters": tag("a")}, []),
        ({"filters": [tag("a")], "included_segments": ["All"]}, []),
    ],
)
def test_filters_name_users_only_if_they_can_match_nobody_else(fields, recipients):
    call = send(**fields)
    assert (call.recipients, call.users, bool(call.audience)) == (recipients, set(recipients), not recipients)


def test_trimming_filters_keeps_the_other_users_conditions():
    call = send(filters=[tag("a"), OR, tag("b"), tag("vip", "plan"), OR, tag("c")])
    rest = adapter.with_recipients(call, {"external_id:b", "external_id:c"}, keep_key=True)
    assert json.loads(rest.body)["filters"] == [tag("b"), tag("vip", "plan"), OR, tag("c")]


@pytest.mark.parametrize(
    ("fields", "copies"),
    [({"app_id": None, "app_ids": [APP.upper()]}, 1), ({"app_ids": []}, 1), ({"app_ids": [KEY, APP]}, 2)],
)
def test_one_app_is_charged_for_all_of_app_ids(fields, copies):
    call = send(**ALICE, **fields)
    assert (call.account, call.copies) == (APP, copies)


@pytest.mark.parametrize(
    ("fields", "lifetime"),
    [
        ({"ttl": 60}, 60 * SECOND),
        ({"ttl": "0"}, 0),
        ({"ttl": None}, None),
        ({"ttl": -1}, None),
        ({"ttl": 60, "target_channel": "sms"}, None),
        ({"ttl": 60, "delayed_option": "last-active"}, None),
    ],
)
def test_ttl_is_the_lifetime_of_a_push(fields, lifetime):
    assert send(**ALICE, **fields).lifetime == lifetime


@pytest.mark.parametrize(
    ("time", "hour"),
    [
        ("9:00AM", "9"),
        ("12:30 am", "0"),
        ("9:00PM", "21"),
        ("21:45", "21"),
        ("09:45:30", "9"),
        ("11:00 p.m.", "23"),
        ("late", "unknown"),
        (None, "unknown"),
    ],
)
def test_policies_are_told_the_local_hour(time, hour):
    fields = send(**ALICE, delayed_option="Timezone", delivery_time_of_day=time).fields
    assert (fields["delayed_option"], fields.get("delivery_hour")) == ("timezone", hour)


def test_a_warm_up_is_counted_when_its_first_stage_starts():
    warm_up = {"stages": [{"start": "1970-01-02T00:00:00Z", "quota": 5}]}
    assert send(included_segments=["All"], kind="warmup", email_warm_up=warm_up).send_at == DAY


@pytest.mark.parametrize(
    "oddity",
    [
        {"send_after": "soon"},
        {"name": {"en": "n"}},
        {"include_aliases": []},
        {"target_channel": ["push"]},
        {"external_id": ["a"]},
    ],
)
def test_an_odd_field_that_hides_no_recipient_is_left_to_onesignal(oddity):
    call = send(include_subscription_ids=[KEY], **oddity)
    assert (call.recipients, call.send_at, call.key) == ([f"subscription:{KEY}"], None, "")


def test_phps_empty_object_is_read_in_a_user_write():
    assert send(f"/apps/{APP}/users", properties=[], identity=[]).operation == "user"


def test_a_send_that_repeats_app_id_with_another_value_cannot_be_counted():
    with pytest.raises(Unreadable, match="app_id is repeated"):
        adapter.read(request("/notifications", f'{{"app_id": "{APP}", "app_id": "{KEY}"}}'.encode()))
