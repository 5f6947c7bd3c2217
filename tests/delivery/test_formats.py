"""What is stored, and what the manual says of it."""

import re
from pathlib import Path

from gateway import keys
from gateway.delivery.message import NEXT


def test_the_manual_has_the_state_table():
    page = (Path(__file__).parents[2] / "docs/outbox.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \|.*\|(.*)\|$", page, re.MULTILINE)
    assert {status: set(re.findall(r"\w+", then)) for status, then in rows} == {
        status: then for status, then in NEXT.items() if status
    }


def test_key_names_are_pinned_since_stored_data_depends_on_them():
    count = keys.count_name((("account", "a|b"), ("line", "+15555550100")))
    assert keys.ledger("push/cap", "messages", count) == "push/cap|messages|account=a%7Cb&line=+15555550100|"
    assert keys.parse_count_name(count) == {"account": "a|b", "line": "+15555550100"}
    assert [keys.message("1"), keys.request("1"), keys.answer("1")] == ["m:1", "m:1:request", "m:1:answer"]
    assert [keys.contact("t"), keys.repeat("t"), keys.gate("push")] == ["c:t", "repeat:t", "gate:push"]
    assert keys.log("push", "sent", "a:b") == "log:push:sent:a%3Ab"
    assert keys.due_member(5, "1") == "00000000000051"
