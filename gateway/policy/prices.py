"""What a message costs. Money is whole millionths, so every sum is exact."""

from collections.abc import Mapping

from gateway.addresses import country_of
from gateway.config.model import MILLION


def price(prices: Mapping[str, int], address: str | None, channel: str) -> int:
    """`address` is None for a recipient whom the request does not name. In doubt, it is the highest."""
    country = country_of(address) if address else ""
    is_somewhere = not country and channel in ("sms", "whatsapp")
    if is_somewhere or (country not in prices and "default" not in prices):
        return max(prices.values())
    return prices[country if country in prices else "default"]


def shown(unit: str, amount: int) -> int | float:
    """A ledger's amount as people read it. Nothing is worked out from this."""
    if unit != "cost":
        return amount
    return amount / MILLION if amount % MILLION else amount // MILLION
