"""The people that a value in a request or a webhook names."""

import re

from gateway.addresses import normalise

_QUOTED = re.compile(r'"[^"]*"(?!@)')
_BRACKETED = re.compile(r"<([^<>]*)>")


class People:
    def __init__(self, region: str, *, by_id: bool) -> None:
        self._region = region
        self._by_id = by_id

    def named_in(self, written: str) -> list[str]:
        if self._by_id:
            return [f"id:{written.strip()}"] if written.strip() else []
        return self.addresses_in(written)

    def addresses_in(self, written: str) -> list[str]:
        """Many APIs take `"Lee, Ann" <ann@example.com>, bob@example.com` as one string."""
        parts = re.split(r"[,;]", _QUOTED.sub("", written) if "<" in written else written)
        found = [address for part in parts for address in _BRACKETED.findall(part) or [part]]
        if "<" in written:  # an unquoted name may have a comma in it too
            found = [address for address in found if re.search(r"[@\d]", address)]
        return [address for each in found if (address := normalise(each, self._region))]


def lines_of(line: str) -> tuple[str, ...]:
    return (line,) if line else ()
