"""Every name in the store. They are part of its format: a change here needs a migration.

No name holds an address or a credential, only a `tag`: a keyed hash of one (see `Vault.tag`).
"""

from collections.abc import Iterable
from functools import lru_cache
from hashlib import blake2b
from urllib.parse import quote, unquote

_LONGEST_VALUE = 200

# Records.

KEYRING = "keyring"
CLOCK = "clock"
POLICY_WINDOWS = "policy-windows"
POLICY_DIGEST = "policy-digest"
NOTIFY_RECEIVER = "notify-receiver"
PAUSES = "pauses"


def audit_entry(entry_id: str) -> str:
    return f"audit:{entry_id}"


def message(message_id: str) -> str:
    return f"m:{message_id}"


def answer(message_id: str) -> str:
    return f"m:{message_id}:answer"


def request(message_id: str) -> str:
    return f"m:{message_id}:request"


def marks(message_id: str, page: int) -> str:
    """Some of those whom a merged record of refusals is for."""
    return f"m:{message_id}:marks:{page}"


def notification(notification_id: str) -> str:
    return f"notification:{notification_id}"


def reference(upstream: str, known_id: str) -> str:
    """From an id that a caller or the provider knows a message by, to the message."""
    return f"ref:{upstream}:{_escape(known_id.lower())}"


def client_of(upstream: str, provider_id: str) -> str:
    """Who sent a message, for when its record has gone."""
    return f"client:{upstream}:{_escape(provider_id.lower())}"


def claim(tag: str) -> str:
    """The message that the latest request with this idempotency key, or with these bytes, was about."""
    return f"repeat:{tag}"


def upstream_state(upstream: str) -> str:
    return f"gate:{upstream}"


def contact(tag: str) -> str:
    return f"c:{tag}"


def last_reply(person: str) -> str:
    return f"reply:{person}"


def uses(ledger_key: str, tag: str) -> str:
    """The messages behind one contact's entry in a count of distinct contacts."""
    return f"uses:{ledger_key}#{tag}"


def first_use(ledger_key: str) -> str:
    """When a count whose maximum grows began."""
    return f"first:{ledger_key}"


def first_sent(upstream: str, line: str) -> str:
    return f"since:{upstream}:{_escape(line)}"


def webhook(upstream: str, tag: str) -> str:
    return f"webhook:{upstream}:{tag}"


def webhook_answer(webhook_key: str, query_tag: str = "") -> str:
    return f"{webhook_key}:answer{query_tag}"


def relaying(answer_key: str) -> str:
    return f"{answer_key}:relaying"


def early_receipts(upstream: str, slot: int) -> str:
    return f"early:{upstream}:{slot}"


def last_receipt(count: str) -> str:
    return f"receipt:{count}"


def failure_gate(count: str) -> str:
    """Whether one count of a `failure_rate` policy is closed. `count` is named as a ledger would be."""
    return f"failing:{count}"


def outcomes(count: str) -> str:
    return f"outcomes:{count}"


def heartbeat(instance: str) -> str:
    return f"alive:{instance}"


def user(tag: str) -> str:
    """A provider's user, with its aliases and subscriptions."""
    return f"user:{tag}"


def consents(tag: str) -> str:
    return f"consents:{tag}"


def confirmation(tag: str, scope: str) -> str:
    """The one message that may follow a STOP."""
    return f"confirmation:{tag}:{_escape(scope)}"


def group(tag: str) -> str:
    return f"group:{tag}"


def subscribers(upstream: str) -> str:
    return f"subscribers:{upstream}"


def reconciler(upstream: str) -> str:
    """The lease on reading the provider's history."""
    return f"reconciler:{upstream}"


def lines(upstream: str) -> str:
    """What the provider last said of them."""
    return f"lines:{upstream}"


def lines_question(upstream: str, topic: str) -> str:
    return f"lines:{upstream}:{topic}"


def lines_prompt(upstream: str) -> str:
    return f"lines:{upstream}:prompt"


def history_cursor(upstream: str, account: str, kind: str) -> str:
    return f"cursor:{upstream}:{_escape(account)}:{kind}"


def foreign_charges(upstream: str, provider_id: str) -> str:
    """What was charged for a message that did not pass through the gateway."""
    return f"foreign:{upstream}:{_escape(provider_id)}"


def history(slot: int, start: int) -> str:
    """A page of counts, each for a slot of this length."""
    return f"history:{slot}:{start}"


def usage_slice(index: str, member: str) -> str:
    """Who used a limit in one slice of time."""
    return f"{index}:{member}"


def recharge(name: str) -> str:
    return f"recharge:{name}"


def last_batch(writer: str) -> str:
    return f"batch:{writer}"


# Sets.

DUE = "due"
DUE_FIRST = "due-first"  # of messages with a priority, which no backlog may keep from being judged
UPSTREAMS = "upstreams"
SCOPES = "scopes"  # provider accounts that have `label:value` addresses
REFUSED_SCOPES = "refused-scopes"  # those that a refused request named, which may be made up
CAMPAIGNS = "campaigns"
MARKS = "marks"
AUDIT = "audit"
RECHARGES = "recharges"
NOTIFICATIONS = "notifications"  # its members are `due_member`s


def marks_member(message_id: str, page: int, source: str) -> str:
    return f"{message_id} {page:08d} {source}"


def parse_marks_member(member: str) -> tuple[str, int, str]:
    message_id, page, source = member.split(" ", 2)
    return message_id, int(page), source


def campaign_member(campaign: str, policy: str) -> str:
    """A campaign and a policy it counts towards, or none."""
    return f"{_escape(campaign)} {policy}"


def parse_campaign_member(member: str) -> tuple[str, str]:
    campaign, _, policy = member.partition(" ")
    return unquote(campaign), policy


def due_set(priority: int) -> str:
    return DUE_FIRST if priority > 0 else DUE


def due_member(moment: int, message_id: str) -> str:
    return f"{moment:013d}{message_id}"


def parse_due_member(member: str) -> tuple[int, str]:
    return int(member[:13]), member[13:]


@lru_cache(maxsize=4096)
def log(upstream: str, status: str, campaign: str = "") -> str:
    return f"log:{upstream}:{status}:{_escape(campaign)}" if campaign else f"log:{upstream}:{status}"


def log_of_policy(upstream: str, status: str, policy: str) -> str:
    """The messages that a policy was the last to stop or delay, or would have stopped but for `shadow`."""
    return f"by:{upstream}:{status}:{_escape(policy)}"


def log_of_client(upstream: str, status: str, client: str) -> str:
    return f"from:{upstream}:{status}:{_escape(client)}"


def log_of_receipt(upstream: str, receipt: str) -> str:
    return f"receipts:{upstream}:{receipt}"


def usage_slices(policy: str, unit: str) -> str:
    return f"usage:{policy}:{unit}"


def slice_member(start: int, is_scheduled: bool) -> str:
    return f"{start:013d}{'s' * is_scheduled}"


def closed_counts(policy: str) -> str:
    return f"closed:{policy}"


def messages_to(tag: str) -> str:
    return f"to:{tag}"


def deferred_to(tag: str) -> str:
    return f"for:{tag}"


def addresses_of(person: str) -> str:
    """The tags of a person's addresses, where there are several."""
    return f"person:{person}"


def groups_of(tag: str) -> str:
    """The tags of the group chats that an address is in."""
    return f"groups:{tag}"


def queue(blocker: str) -> str:
    """The deferred messages that wait for one thing, oldest first."""
    return f"lane:{blocker}"


def awaited(ledger_key: str) -> str:
    """The callers, on any gateway, who wait for a limit with a priority above the lowest."""
    return f"awaited:{ledger_key}"


def parse_queue(key: str) -> str:
    return key.removeprefix("lane:")


def counts_of(policy: str) -> str:
    """The `per` values that a policy has counts for, as `count_name` writes them."""
    return f"counts:{policy}"


def texts_to(tag: str) -> str:
    """The prefixes of the ledgers that count one text each for this address or person."""
    return f"texts:{tag}"


def unfinished(upstream: str) -> str:
    """The provider's ids of messages that it is still delivering."""
    return f"unfinished:{upstream}"


def searches(upstream: str) -> str:
    """The unknown messages that are being looked for, as `due_member` writes them."""
    return f"searches:{upstream}"


def sightings(upstream: str, tag: str) -> str:
    """The provider's ids that status webhooks have given for a recipient, as `due_member` writes them."""
    return f"sightings:{upstream}:{tag}"


def unanswered(tag: str) -> str:
    """With `unknown: verify`, the messages to a recipient that the provider may have under an id not known."""
    return f"unanswered:{tag}"


# Ledgers.

OUTBOX_SIZE = "outbox"
NOTIFICATIONS_SIZE = "notifications-size"


def dropped(upstream: str, client: str) -> str:
    return f"dropped:{upstream}:{client}"


def outbox_share(upstream: str, client: str) -> str:
    return f"outbox:{upstream}:{client}"


def backlog(policy: str, source: str, person: str) -> str:
    """How many deferred messages one person has under one policy."""
    return f"backlog:{policy}:{source}:{person}"


def ledger_prefix(policy: str) -> str:
    return f"{policy}|"


def ledger(policy: str, unit: str, count: str) -> str:
    """A per-recipient ledger has the recipient's tag after this. The maximum and the window are no part of it."""
    return f"{policy}|{unit}|{count}|"


def ledger_parts(ledger_key: str) -> tuple[str, str, str]:
    """Its policy, unit and count."""
    policy, unit, count, _ = ledger_key.split("|", 3)
    return policy, unit, count


def prefix_of(ledger_key: str) -> str:
    return ledger(*ledger_parts(ledger_key))


def count_of(ledger_key: str) -> str:
    return ledger_key.split("|")[2]


def any_line(policy: str) -> str:
    """What a message waits for if it may take any line of a pool."""
    return ledger(policy, "pool", "")


def parse_ledger(prefix: str) -> tuple[str, str]:
    """Its policy, and the name of its count."""
    policy, _, count, _ = prefix.split("|")
    return policy, count


def count_name(values: Iterable[tuple[str, str]]) -> str:
    return "&".join(f"{field}={_escape(value)}" for field, value in values)


def parse_count_name(name: str) -> dict[str, str]:
    return {
        field: unquote(value) for field, _, value in (pair.partition("=") for pair in name.split("&") if pair)
    }


def _escape(value: str) -> str:
    if len(value) > _LONGEST_VALUE:
        value = f"{value[: _LONGEST_VALUE - 17]}~{blake2b(value.encode(), digest_size=8).hexdigest()}"
    return quote(value, safe="+")
