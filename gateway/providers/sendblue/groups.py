"""Who is in a group chat, from the places where Sendblue says so."""

from collections.abc import Iterable

from gateway.addresses import normalise
from gateway.providers.bodies import lenient_text, text
from gateway.providers.facts import Fact, GroupSeen


def in_message(message: object, line: str, region: str, *, is_current: bool) -> list[Fact]:
    """A send's answer lists the members in `number`; a webhook lists them, and our line, in `participants`."""
    if not (group := lenient_text(message, "group_id")):
        return []
    listed = _addresses([*_list(message, "participants"), *_list(message, "number")], region)
    named = _addresses([lenient_text(message, "number"), lenient_text(message, "from_number")], region)
    members = tuple(each for each in dict.fromkeys([*listed, *named]) if each != line)
    return [GroupSeen(f"group:{group}", members, complete=is_current and bool(listed))] if members else []


def in_view(answer: object, region: str) -> list[Fact]:
    group = answer.get("data") if isinstance(answer, dict) else None
    # Only `participants` has those who are known by an email.
    handles = [
        lenient_text(each, name) for each in _list(group, "participants") for name in ("handle", "phone")
    ]
    members = _addresses([*handles, *_list(group, "participant_numbers")], region)
    name = lenient_text(group, "group_id")
    return [GroupSeen(f"group:{name}", members, complete=True)] if name and members else []


def in_change(body: object, region: str) -> list[Fact]:
    group, members = (
        lenient_text(body, "group_id").strip(),
        _addresses([lenient_text(body, "number")], region),
    )
    if group and members and lenient_text(body, "modify_type") == "add_recipient":
        return [GroupSeen(f"group:{group}", members)]
    return []


def _list(document: object, name: str) -> list[object]:
    value = document.get(name) if isinstance(document, dict) else None
    return value if isinstance(value, list) else []


def _addresses(values: Iterable[object], region: str) -> tuple[str, ...]:
    found = (normalise(text(each, "a member"), region) for each in values if isinstance(each, str))
    return tuple(dict.fromkeys(filter(None, found)))
