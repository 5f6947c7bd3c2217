"""Sendblue's group chats. A list of numbers and the id that it was given name the same one."""

from uuid import uuid4

from gateway.sandbox.memory import Recent
from gateway.sandbox.wire import Refusal

FEWEST_FOR_REMOVAL = 4  # the line included


class Groups:
    def __init__(self) -> None:
        self._members: Recent[str, list[str]] = Recent()
        self._ids: Recent[frozenset[str], str] = Recent()

    def members(self, group_id: str, now: float) -> list[str]:
        return self._members.get(group_id, now) or []

    def existing(self, group_id: str, now: float) -> list[str]:
        if members := self.members(group_id, now):
            return members
        raise Refusal(404, "Group not found")

    def id_for(self, numbers: list[str], now: float) -> str:
        known = self._ids.get(frozenset(numbers), now)
        return known if known and set(self.members(known, now)) == set(numbers) else str(uuid4())

    def add(self, group_id: str, numbers: list[str], now: float) -> None:
        self._set(group_id, list(dict.fromkeys([*self.members(group_id, now), *numbers])), now)

    def remove(self, group_id: str, number: str, now: float) -> None:
        members = self.existing(group_id, now)
        if len(members) + 1 < FEWEST_FOR_REMOVAL:
            raise Refusal(400, f"Removal needs a group of at least {FEWEST_FOR_REMOVAL}")
        self._set(group_id, [member for member in members if member != number], now)

    def _set(self, group_id: str, members: list[str], now: float) -> None:
        self._members.put(group_id, members, now)
        self._ids.put(frozenset(members), group_id, now)
