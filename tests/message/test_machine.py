"""The message's state machine, alone."""

import ast
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.ledger import Entry
from gateway.message import machine as m
from gateway.message.record import (
    DEFERRED,
    NEW,
    NOT_SENT,
    SENDING,
    SENT,
    STATUSES,
    UNKNOWN,
    Message,
    Place,
    Refund,
)

ROOT = Path(__file__).parents[2]
FRESH = Message(id="1", upstream="push", provider="onesignal", operation="send", created=0)
REFUNDS = [Refund("cap", Entry(["cap|"], 1, 1, 2))]
ADMIT = m.Admit("gateway", REFUNDS, 0)
EVENTS = [
    ADMIT,
    m.Reject("cap", "full"),
    m.Defer("cap", "full", Place(5, ["shared"], ["own"]), 9, {"cap": 1}),
    m.Attempt(1, "HTTP 429", in_doubt=False),
    m.Attempt(1, "HTTP 500", in_doubt=True),
    m.Confirm("theirs", is_refundable=False),
    m.BackOff("HTTP 429", 5, 9),
    m.GiveUp("", "no more"),
    m.GiveUp("", "expired", has_expired=True),
    m.Resume(),
    m.TakeOver(None),
    m.TakeOver(5),
    m.Lease("gateway", 5),
    m.Cancel("", "not wanted"),
    m.Recall(),
    m.Retry("2", ignore_limits=False),
    m.Settle(was_sent=True),
    m.Settle(was_sent=False),
]


@given(st.lists(st.integers(0), min_size=12, max_size=80))
def test_every_history_keeps_the_rules(choices):
    message = FRESH
    for now, choice in enumerate(choices):
        if not (possible := [event for event in EVENTS if message.status in event.moves]):
            break
        before, event = message, possible[choice % len(possible)]
        message = m.apply(before, event, now)
        if message.status in NOT_SENT:
            assert not (message.in_doubt or message.refunds)
        if before.in_doubt and not message.in_doubt:
            assert message.status is SENT or isinstance(event, m.Settle)
        if message.status not in (SENDING, DEFERRED):
            assert not (message.owner or message.due or message.queues or message.own_queues)
        assert len(message.timeline) <= m.LONGEST_TIMELINE


def test_a_message_that_may_have_arrived_cannot_be_called_cancelled():
    doubted = m.apply(m.apply(FRESH, ADMIT, 0), m.TakeOver(repeat_within=5), 1)
    assert (doubted.status, m.apply(doubted, m.Cancel("", "not wanted"), 2).status) == (DEFERRED, UNKNOWN)


def test_a_sent_message_cannot_be_admitted_again():
    sent = m.apply(m.apply(FRESH, ADMIT, 0), m.Confirm("theirs", is_refundable=False), 1)
    with pytest.raises(m.Impossible, match="Admit cannot make a message that is sent sending"):
        m.apply(sent, ADMIT, 2)


def test_nothing_else_changes_a_message():
    """The record is frozen, so a change needs `replace`."""
    for path in (ROOT / "gateway").rglob("*.py"):
        calls = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call))
        changed = [ast.unparse(c.args[0]) for c in calls if ast.unparse(c.func) == "replace" and c.args]
        assert path.name == "machine.py" or not any(re.search(r"(message|child)$", c) for c in changed), path


def diagram():
    lines = ["stateDiagram-v2", "    direction LR"]
    for before in (NEW, *sorted(STATUSES)):
        for after in sorted(STATUSES - {before}):
            if events := [name for name, moves in m.TRANSITIONS.items() if after in moves.get(before, ())]:
                words = (re.sub(r"\B([A-Z])", r" \1", name).lower() for name in events)
                lines.append(f"    {'[*]' if before is NEW else before} --> {after}: {', '.join(words)}")
    return "\n".join(lines)


def test_the_manuals_diagram_is_drawn_from_the_table():
    assert f"```mermaid\n{diagram()}\n```" in (ROOT / "docs/outbox.md").read_text(), (
        f"paste this:\n{diagram()}"
    )
