"""Whom a message reaches."""

from dataclasses import dataclass, field

from gateway.sandbox.onesignal.app import App
from gateway.sandbox.onesignal.directory import Subscription
from gateway.sandbox.wire import Json, Refusal, child, children, text, texts

MAX_TARGETS = 20_000
MAX_LEGACY_TARGETS = 2_000
MAX_FILTERS = 200

# Field: its longest list, and where the answer names its unsubscribed entries.
LISTS = {
    "include_subscription_ids": (MAX_TARGETS, "invalid_player_ids"),
    "email_to": (MAX_TARGETS, "invalid_email_tokens"),
    "include_email_tokens": (MAX_TARGETS, "invalid_email_tokens"),
    "include_phone_numbers": (MAX_TARGETS, "invalid_phone_numbers"),
    "include_player_ids": (MAX_LEGACY_TARGETS, "invalid_player_ids"),
    "include_external_user_ids": (MAX_LEGACY_TARGETS, "invalid_external_user_ids"),
    "include_ios_tokens": (MAX_LEGACY_TARGETS, "invalid_player_ids"),
    "include_android_reg_ids": (MAX_LEGACY_TARGETS, "invalid_player_ids"),
    "include_amazon_reg_ids": (MAX_LEGACY_TARGETS, "invalid_player_ids"),
    "include_chrome_reg_ids": (MAX_LEGACY_TARGETS, "invalid_player_ids"),
    "include_chrome_web_reg_ids": (MAX_LEGACY_TARGETS, "invalid_player_ids"),
    "include_wp_wns_uris": (MAX_LEGACY_TARGETS, "invalid_player_ids"),
}


@dataclass
class Audience:
    channel: str
    recipients: list[str] = field(default_factory=list)
    count: int = 0
    unsubscribed: int = 0
    errors: Json = field(default_factory=dict)


def resolve(app: App, body: Json, in_query: str) -> Audience:
    """`in_query` is the channel that `?c=` names."""
    audience = Audience(_channel(body) or (in_query if in_query in ("email", "sms") else "push"))
    ways = (*LISTS, "include_aliases", "included_segments", "filters", "tags")
    methods = [name for name in ways if body.get(name)]
    if not methods:
        raise Refusal(400, "You must include which players, segments, or tags you wish to send to")
    if len(methods) > 1:
        raise Refusal(400, f"Use one targeting method, not {' and '.join(methods)}")
    method = methods[0]
    everyone = audience.channel == "email" and body.get("include_unsubscribed") is True

    def reach(kind: str, targets: list[str]) -> list[str]:
        """Add these targets, and return one of them per unsubscribed subscription."""
        invalid: list[str] = []
        for target in dict.fromkeys(targets):
            known = _subscriptions(app, audience.channel, kind, target)
            if known is None:
                reached = 1 if _names_one(kind) else app.settings.subscriptions_per_stranger
            else:
                reached = sum(everyone or subscription.subscribed for subscription in known)
                invalid += [target] * (len(known) - reached)
            if reached:
                audience.recipients.append(target)
                audience.count += reached
        audience.unsubscribed += len(invalid)
        return invalid

    if method == "include_aliases":
        aliases = child(body, method)
        if sum(len(texts(aliases, label, MAX_TARGETS)) for label in aliases) > MAX_TARGETS:
            raise Refusal(400, f"include_aliases may hold at most {MAX_TARGETS} entries")
        for label in aliases:
            if invalid := reach(label, texts(aliases, label, MAX_TARGETS)):
                audience.errors.setdefault("invalid_aliases", {})[label] = invalid
    elif method in LISTS:
        most, error = LISTS[method]
        kind = "external_id" if method == "include_external_user_ids" else method
        if invalid := reach(kind, texts(body, method, most)):
            audience.errors[error] = invalid
    else:
        audience.count = segment_size(app, body)
    return audience


def segment_size(app: App, body: Json) -> int:
    """Segments are taken not to overlap, and one with no size set to hold everybody."""
    size, sizes = app.subscribers, app.segments
    if included := set(texts(body, "included_segments", MAX_TARGETS)):
        included -= set(texts(body, "excluded_segments", MAX_TARGETS))
        size = min(size, sum(sizes.get(name, size) for name in included))
    filters = children(body, "filters") or children(body, "tags")
    if len(filters) > MAX_FILTERS:
        raise Refusal(400, f"filters may hold at most {MAX_FILTERS} entries")
    return round(size * app.settings.filter_share) if filters else size


def _names_one(kind: str) -> bool:
    return kind in LISTS


def _subscriptions(app: App, channel: str, kind: str, target: str) -> list[Subscription] | None:
    """None for a target the app has never heard of."""
    if not _names_one(kind):
        user = app.directory.user(kind, target)
        return None if user is None else [each for each in user.subscriptions if each.channel == channel]
    subscription = app.directory.subscriptions.get(target.lower()) or app.directory.by_token(channel, target)
    return None if subscription is None else [subscription]


def _channel(body: Json) -> str:
    if channel := text(body, "target_channel") or text(body, "channel_for_external_user_ids"):
        if channel not in ("push", "email", "sms"):
            raise Refusal(400, "target_channel must be push, email or sms")
        return channel
    if any(body.get(name) for name in ("email_to", "include_email_tokens", "email_subject")):
        return "email"
    return "sms" if any(body.get(name) for name in ("include_phone_numbers", "sms_from", "isSms")) else ""
