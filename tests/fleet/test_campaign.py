"""The short form of benchmarks/faults.py. `too_soon` is a matter of milliseconds, so only that judges it."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from benchmarks.fault_load import Message, tally
from benchmarks.faults import Scenario, Stage, breaches, run

FLEET_FAULTS = [
    Stage.kill_gateway,
    Stage.stall_gateway,
    Stage.restart_valkey,
    Stage.break_provider,
    Stage.overfill_store,
]


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario("valkey", FLEET_FAULTS),
        Scenario("cluster", [Stage.depose_primary, Stage.restore_replica], is_replicated=True),
        Scenario("sqlite", [Stage.kill_gateway] * 3),
    ],
    ids=lambda scenario: scenario.store,
)
async def test_nothing_is_doubled_lost_or_over_its_cap_whatever_breaks(scenario, tmp_path):
    for counts in (await run(scenario, tmp_path, rate=40, seed=1)).values():
        assert counts.acknowledged > 10
        assert breaches(counts).keys() <= {"too_soon"}, breaches(counts)


def test_the_tally_sees_every_kind_of_breach():
    def message(text, kind, status):
        return Message("imessage", kind, 1, text, "", [(status, f"id-{text}")])

    messages = [
        message("twice", "live", "sent"),
        *(message("ok", "identical", "sent") for _ in range(2)),
        *(message("ok again", "identical", "sent") for _ in range(2)),
        message("gone", "live", "deferred"),
        message("listed", "live", "deferred"),
        message("denied", "live", "rejected"),
        *(message(f"capped-{n}", "capped", "sent") for n in range(4)),
        *(replace(message(f"lower-{n}", "capped", "sent"), person=2, cap=2) for n in range(3)),
        *(message(f"spaced-{n}", "spaced", "sent") for n in range(2)),
        *(message(f"paced-{n}", "paced", "sent") for n in range(6)),
    ]
    received = ["twice", "ok again", *(each.text for each in messages if each.text not in ("gone", "listed"))]
    standin = SimpleNamespace(deliveries=[SimpleNamespace(text=text, at=0) for text in received])
    found = breaches(tally("imessage", messages, standin, {"id-listed": "HTTP 500"}, 0, [0]))
    assert {name: [each.text for each in culprits] for name, culprits in found.items()} == {
        "duplicated": ["twice", "ok again"],
        "lost": ["gone"],
        "disowned": ["denied"],
        "over_cap": ["capped-3", "lower-2"],
        "too_soon": ["spaced-1", "paced-5"],
    }
