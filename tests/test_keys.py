from gateway import keys


def test_key_names_are_pinned_since_stored_data_depends_on_them():
    count = keys.count_name((("account", "a|b"), ("line", "+15555550100")))
    assert keys.ledger("push/cap", "messages", count) == "push/cap|messages|account=a%7Cb&line=+15555550100|"
    assert keys.parse_count_name(count) == {"account": "a|b", "line": "+15555550100"}
    assert [keys.message("1"), keys.request("1"), keys.answer("1")] == ["m:1", "m:1:request", "m:1:answer"]
    assert [keys.contact("t"), keys.claim("t"), keys.upstream_state("push")] == [
        "c:t",
        "repeat:t",
        "gate:push",
    ]
    assert keys.log("push", "sent", "a:b") == "log:push:sent:a%3Ab"
    assert keys.due_member(5, "1") == "00000000000051"
    assert [keys.marks("1", 2), keys.marks_member("1", 2, "push app")] == [
        "m:1:marks:2",
        "1 00000002 push app",
    ]


def test_so_are_those_of_searches():
    names = [keys.searches("sms"), keys.unanswered("t"), keys.sightings("sms", "t")]
    assert names == ["searches:sms", "unanswered:t", "sightings:sms:t"]
