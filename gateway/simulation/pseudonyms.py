"""Stand-ins for addresses and other values. The vault keys them, so they last as long as the store does."""

from functools import lru_cache

from gateway.addresses import NO_COUNTRY, country_of
from gateway.config.model import Config
from gateway.policy.periods import zones_of
from gateway.store.vault import Vault

_LABELS = ("external_id", "onesignal_id", "subscription", "token", "customer_id", "cio_id", "group")
_AREA_DIGITS = 3
_FEWEST_HIDDEN = 4
_ROUNDS = 10
_LONGEST_WALK = 200


class Pseudonyms:
    """What the policy file itself spells out stays as it is, or its conditions could not hold in a replay."""

    def __init__(self, vault: Vault, config: Config) -> None:
        self._vault = vault
        self._named = _named_values(config)
        self.address = lru_cache(maxsize=65_536)(self._address)

    def token(self, text: str) -> str:
        """Unlike any tag in the store, so that a recording is no index to it."""
        return self._vault.tag(f"recording\n{text}") if text else ""

    def value(self, field: str, text: str) -> str:
        return text if (field, text.lower()) in self._named else self.token(text)

    def label(self, label: str) -> str:
        """Of a `label:value` address. An application may invent its own."""
        return label if label in _LABELS else f"id-{self.token(label)[:8]}"

    def _address(self, address: str) -> str:
        if not address or self._is_named(address):
            return address
        if ":" in address:
            return f"{self.label(address.partition(':')[0])}:{self.token(address)}"
        if "@" in address:
            return f"{self.token(address)}@example.invalid"
        return self._phone_number(address) or self._no_number(address)

    def _no_number(self, address: str) -> str:
        """For what has no like among phone numbers. It keeps its country."""
        if not (country := country_of(address)):
            return self.token(address)
        import phonenumbers

        digits = f"{int(self.token(address), 16) % 10**12:012d}"
        if country != NO_COUNTRY:
            code, example = (
                phonenumbers.country_code_for_region(country),
                phonenumbers.example_number(country),
            )
            for start in ("", str(example.national_number)[:4] if example else ""):
                if country_of(candidate := f"+{code}{start}{digits}") == country:
                    return candidate
        return f"+999{digits}"

    def _is_named(self, address: str) -> bool:
        return any((field, address.lower()) in self._named for field in ("recipient", "person"))

    def _phone_number(self, number: str) -> str | None:
        """Another number with its area code, country and time zones.

        Following a permutation to the next number of the same kind is itself a permutation, so two people
        never share a pseudonym, as they would with a hash this short.
        """
        if not (number.startswith("+") and number.isascii() and number[1:].isdigit()):
            return None
        import phonenumbers  # slow to load

        def kind(candidate: str) -> object:
            is_valid = phonenumbers.is_valid_number(phonenumbers.parse(candidate))
            return is_valid, country_of(candidate), zones_of(candidate)

        try:
            national = 1 + len(str(phonenumbers.parse(number).country_code))
            kept = min(national + _AREA_DIGITS, len(number) - _FEWEST_HIDDEN)
            if kept < national:
                return None
            area, digits, wanted = number[:kept], number[kept:], kind(number)
            for _ in range(_LONGEST_WALK):
                digits = self._permute(area, digits)
                if not self._is_named(area + digits) and kind(area + digits) == wanted:
                    return area + digits
        except phonenumbers.NumberParseException:
            pass
        return None

    def _permute(self, area: str, digits: str) -> str:
        """A Feistel network over decimal digits."""
        left, right = digits[: len(digits) // 2], digits[len(digits) // 2 :]
        for turn in range(_ROUNDS):
            mixed = (int(left) + int(self.token(f"{area} {turn} {right}"), 16)) % 10 ** len(left)
            left, right = right, f"{mixed:0{len(left)}d}"
        return left + right


def _named_values(config: Config) -> set[tuple[str, str]]:
    named = {
        (condition.field, value)
        for policy in config.all_policies()
        for match in (policy.match, *(override.match for override in policy.overrides))
        for condition in match
        for value in condition.values
    }
    for upstream in config.upstreams.values():
        named |= {("recipient", address.lower()) for address in upstream.verified}
        named |= {("account", upstream.settings.account.lower()), ("account", upstream.app_id.lower())}
    return named
