"""The field `country`."""

import asyncio

import pytest

from gateway.addresses import country_of
from gateway.config import ConfigError, parse
from gateway.config.describe import describe
from gateway.simulation.pseudonyms import Pseudonyms
from gateway.store.vault import Vault
from tests.support.calls import APP
from tests.support.policy_tests import passes

US, US2, JM = "+14155550123", "+14155550124", "+18765550123"
GB, GB2, GB3, FR, FR2 = "+447400123456", "+447400123457", "+447400123458", "+33612345678", "+33612345679"


def file(policies, upstream="{provider: onesignal}"):
    return f"version: 1\nupstreams: {{sms: {upstream}}}\npolicies: {{{policies}}}"


def test_each_country_is_charged_for_its_own_and_a_full_one_holds_back_nobody_else(tmp_path):
    passes(
        tmp_path,
        file("cap: {quota: {max: 2, window: 1h}, per: country, on_limit: {defer: 1d}}"),
        f"{{send: {{to: [{GB}, {GB2}, {US}]}}, expect: {{status: sent, trimmed: 0}}}}",
        "{advance: 10m}",
        f"{{send: {{to: [{FR}, {FR2}]}}, expect: sent}}",
        f"{{send: {{to: [{GB3}, {FR}, {US2}]}}, expect: {{status: sent, trimmed: 2}}, later: {{sent: 2, after: 1h}}}}",
        f"{{send: {{to: {US}}}, expect: deferred, later: {{status: sent, after: 50m}}}}",
        f"{{send: {{to: {JM}}}, expect: sent}}",
    )


def test_countries_that_share_a_count_are_measured_together(tmp_path):
    passes(
        tmp_path,
        file("abroad: {match: {country: {not: US}}, quota: {max: 2, window: 1h}}"),
        f"{{send: {{to: [{GB}, {US}]}}, expect: {{status: sent, trimmed: 0}}}}",
        f"{{send: {{to: [{GB2}, {FR}, {US}]}}, expect: {{status: sent, trimmed: 2}}}}",
        f"{{send: {{to: {FR}}}, expect: sent}}",
        f"{{send: {{to: [{FR}, {GB}]}}, expect: rejected}}",
        "{send: {to: ann@example.com}, expect: sent}",
    )


def test_a_country_is_not_asked_for_those_whom_their_own_cap_has_trimmed(tmp_path):
    passes(
        tmp_path,
        file(
            "cap: {quota: {max: 2, window: 1h}, per: country}, once: {quota: {max: 1, window: 1h}, per: recipient}"
        ),
        f"{{send: {{to: {GB}}}, expect: sent}}",
        f"{{send: {{to: [{GB}, {GB2}, {US}]}}, expect: {{status: sent, trimmed: 1, policy: once}}}}",
    )


def test_partial_whole_keeps_the_countries_together(tmp_path):
    passes(
        tmp_path,
        file("cap: {quota: {max: 1, window: 1h}, per: country, partial: whole}"),
        f"{{send: {{to: {GB}}}, expect: sent}}",
        f"{{send: {{to: [{GB2}, {US}]}}, expect: rejected}}",
        f"{{send: {{to: {US}}}, expect: sent}}",
    )


def test_an_override_applies_to_each_recipient(tmp_path):
    overrides = "[{match: {country: GB}, on_limit: {defer: 2h}}]"
    passes(
        tmp_path,
        file(f"once: {{quota: {{max: 1, window: 1h}}, per: person, overrides: {overrides}}}"),
        f"{{send: {{to: [{GB}, {FR}]}}, expect: sent}}",
        f"{{send: {{to: [{GB}, {FR}, {US}]}}, expect: {{trimmed: 2}}, later: {{sent: 1, undeliverable: 1}}}}",
    )


def test_one_member_abroad_stops_a_group_chat(tmp_path):
    passes(
        tmp_path,
        file("markets: {match: {country: {not: US}}, deny: No market}", "{provider: sendblue}"),
        f"{{send: {{to: [{US}, {JM}]}}, expect: rejected}}",
        f"{{send: {{to: [{US}, {US2}]}}, expect: sent}}",
    )


async def test_a_country_is_never_over_and_is_shown_on_each_store(rig_on_each_store):
    rig = await rig_on_each_store.start(
        'upstreams: {push: {provider: onesignal, url: "${SANDBOX}/onesignal"}}\n'
        "policies: {cap: {quota: {max: 3, window: 1h}, per: country, on_limit: drop}}"
    )
    sends = (rig.push(include_phone_numbers=[f"+4474001234{n:02}", f"+141555501{n:02}"]) for n in range(10))
    assert [each.status for each in await asyncio.gather(*sends)].count("sent") == 3

    body = {"app_id": APP, "include_phone_numbers": [GB, FR], "contents": {"en": "Hi"}}
    line = {"upstream": "push", "path": "/notifications", "body": body}
    found = (await rig.admin("POST", "/api/explain", json=line)).json
    assert (found["fields"]["country"], found["trimmed"][0]["recipients"]) == ("FR, GB", ["+4…3456"])
    sent = await rig.push(include_phone_numbers=[JM])
    assert (await rig.admin("GET", f"/api/messages/{sent.id}")).json["fields"]["country"] == "JM"


def test_a_declared_field_of_that_name_keeps_its_meaning(tmp_path):
    passes(
        tmp_path,
        file(
            "markets: {match: {country: UK}, deny: No market}",
            "{provider: twilio, fields: {country: body.C}}",
        ),
        f"{{send: {{to: {US}, fields: {{country: UK}}}}, expect: rejected}}",
        f"{{send: {{to: {GB}}}, expect: sent}}",
    )


@pytest.mark.parametrize(
    ("written", "hint"),
    [
        ("UK", "did you mean `GB` (United Kingdom)?"),
        ("USA", "`US`"),
        ("+44", "`GB`"),
        ("+1", "`US` (United States)? It shares +1 with 24 more, such as CA"),
        ("+1876", "`JM`"),
        ("Germany", "`DE`"),
        ("Germny", "`DE`"),
        ("FRA", "`FR`"),
        ("EU", "two letters"),
        ('""', "two letters"),
        ('"US, CA"', "as a list"),
    ],
)
def test_what_is_no_country_code_is_refused_with_the_right_one(tmp_path, written, hint):
    with pytest.raises(ConfigError) as refusal:
        parse(file(f"p: {{match: {{country: {{not: [NO, zz, {written}]}}}}, deny: x}}"), tmp_path / "s.yaml")
    (problem,) = refusal.value.problems
    assert hint in problem.message


def test_countries_in_plain_words(tmp_path):
    config = parse(file("p: {match: {country: {not: [us, CA]}}, deny: x}"), tmp_path / "s.yaml")
    assert "where country is not CA or US" in describe(config.policies[0])


@pytest.mark.parametrize(
    "number",
    [
        US,
        JM,
        GB,
        "+447797712345",
        "+441481256789",
        "+262639012345",
        "+881612345678",
        "+234 803",
        "+1 876 55",
        "+9991234",
    ],
)
def test_a_pseudonym_is_in_the_same_country(tmp_path, number):
    for secret in range(20):
        pseudonym = Pseudonyms(Vault(b"%d" % secret), parse(file(""), tmp_path / "s.yaml")).address(number)
        assert pseudonym != number and country_of(pseudonym) == country_of(number)
