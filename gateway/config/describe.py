"""A policy file in plain words."""

from collections.abc import Iterable
from datetime import time
from decimal import Decimal
from urllib.parse import urlsplit

from gateway.addresses import mask
from gateway.config.days import DAYS, date_in_words
from gateway.config.model import (
    MILLION,
    Action,
    Calendar,
    Condition,
    Config,
    Deny,
    FailureRate,
    FollowUp,
    Maximum,
    MessageClass,
    Multiple,
    Notify,
    Policy,
    QuietHours,
    Quota,
    Ramp,
    Rate,
    Unless,
    UpstreamConfig,
)
from gateway.config.units import duration_in_words

_LISTED = 4  # values shown of a long list
_COUNTED = {
    "messages": "message",
    "contacts": "distinct contact",
    "requests": "request",
    "segments": "SMS segment",
    "cost": "",
}


def base_urls(config: Config, upstream: UpstreamConfig) -> list[str]:
    """Each address at which clients reach an upstream."""
    places = [
        f"{config.listen}{upstream.prefix}",
        *(f"{host}:{config.listen.port}" for host in upstream.hosts),
        *filter(None, [upstream.listen]),
    ]
    return [f"{'https' if config.tls else 'http'}://{place}" for place in places]


def describe(policy: Policy, reserve: int = 0, *, on: Iterable[UpstreamConfig] = ()) -> str:
    """A few sentences: the limit, the traffic it covers and what happens past it. Recipients are masked.

    `on` are the file's upstreams, since a provider may have its own way to count.
    """
    sentences = [_limit(policy), f"Applies to {_traffic(policy)}{_exemption(policy.unless)}"]
    if isinstance(policy.rule, Rate) and any(_counts_segments(policy, upstream) for upstream in on):
        sentences.insert(1, "On Twilio, an SMS counts once for each of its segments")
    if ramp := policy.ramp:
        end = _amount(ramp.end, "") if policy.counts_money else f"{ramp.end:,}"
        sentences.insert(
            1, f"That grows evenly to {end} over {duration_in_words(ramp.over)}, from the first known message"
        )
    if reserve and policy.multiple:
        sentences.insert(1, f"Less a reserve of {reserve:,}")
    if policy.inbound:
        sentences.append("Only warns: a reply is never blocked")
    else:
        sentences += _consequences(policy)
    if not policy.enabled:
        sentences.insert(0, "Switched off")
    elif policy.shadow:
        sentences.insert(0, "Shadow mode: reports, but never acts")
    return " ".join(each if each.endswith('."') else f"{each}." for each in sentences)


def describe_class(settings: MessageClass) -> str:
    sentences = []
    if settings.priority:
        place = "ahead of" if settings.priority > 0 else "after"
        sentences.append(
            f"Priority {settings.priority}: goes {place} other messages under every shared limit."
        )
    if settings.expires:
        sentences.append(f"Not attempted later than {duration_in_words(settings.expires)} after it arrives.")
    return " ".join(sentences) or "Priority 0, like any other message."


def describe_notify(notify: Notify) -> str:
    """Only the URL's origin is shown, since its path may be a secret."""
    url = urlsplit(notify.url)
    return (
        f"When a message ends after its caller was answered, a signed event is posted to {url.scheme}://{url.netloc}. "
        f"Each is tried for {duration_in_words(notify.give_up_after)}, and at most {notify.size:,} are kept waiting."
    )


def _counts_segments(policy: Policy, upstream: UpstreamConfig) -> bool:
    sms = {"upstream": upstream.name, "channel": "sms", "operation": "send"}
    is_elsewhere = "/" in policy.name and policy not in upstream.policies
    return (
        upstream.provider == "twilio"
        and not is_elsewhere
        and all(each.allows(sms[each.field]) for each in policy.match if each.field in sms)
    )


def _limit(policy: Policy) -> str:
    per = f" per {' and '.join(policy.per)}" if policy.per else ""
    match policy.rule:
        case Rate(maximum, window):
            return f"At most {_amount(maximum, 'attempt')}{per} {_period(window)}"
        case Quota(maximum, window, count):
            return f"At most {_amount(maximum, _COUNTED[count])}{per} {_period(window)}"
        case FollowUp(maximum, gap):
            apart = f", at least {duration_in_words(gap)} apart" if gap else ""
            return f"At most {_amount(maximum, 'message')} in a row{per} without a reply{apart}"
        case FailureRate(maximum, last, pause) as rule:
            return (
                f"Closed for {duration_in_words(pause)} when more than {maximum:g}% of the last "
                f"{_amount(last, 'outcome')}{per} were failures, and then decided by {_amount(rule.trials, 'trial')}"
            )
        case QuietHours() as hours:
            return _quiet(hours)
        case Deny(reason):
            return f'Never allowed: "{reason}"'


def _amount(maximum: Maximum, noun: str) -> str:
    """Without a noun, it is money."""
    if isinstance(maximum, Ramp):
        return _amount(maximum.start, noun)
    if not noun and isinstance(maximum, int):
        return f"a cost of {Decimal(maximum) / MILLION:,f}"
    if isinstance(maximum, Multiple):
        return f"{maximum.times:g} times as many {noun}s as subscribers"
    return f"{maximum:,} {noun}{'s' * (maximum != 1)}"


def window_in_words(policy: Policy, *, is_gap: bool = False) -> str:
    """What follows "2 of 2"."""
    match policy.rule:
        case Quota(window=Calendar(every=every)):
            return "today" if every == "day" else f"this {every}"
        case Rate(window=int(span)) | Quota(window=int(span)):
            return f"in {duration_in_words(span)}"
        case FollowUp(min_gap=gap) if is_gap:
            return f"in {duration_in_words(gap)}"
    return "in a row without a reply"


def _period(window: int | Calendar) -> str:
    if not isinstance(window, Calendar):
        words = duration_in_words(window)
        return f"in any {words.removeprefix('1 ') if words.count(' ') == 1 else words}"
    start = {
        "hour": f"minute {window.at.minute}",
        "day": _clock(window.at),
        "week": f"Monday {_clock(window.at)}",
        "month": f"the 1st at {_clock(window.at)}",
    }[window.every]
    return f"each {window.every}, from {start} {window.zone}"


def _quiet(hours: QuietHours) -> str:
    span = f"from {_clock(hours.start)} to {_clock(hours.end)}"
    where = f"the recipient's time zone ({hours.zone} if unknown)" if hours.recipients_zone else hours.zone
    if hours.is_daily:
        return f"Nothing {span} {'in ' * hours.recipients_zone}{where}"
    *others, last = (
        *(f"{DAYS[day]}s" for day in sorted(hours.days)),
        *map(date_in_words, sorted(hours.yearly)),
        *map(date_in_words, sorted(hours.once)),
    )
    days = f"{', '.join(others)} or {last}" if others else last
    if hours.start == hours.end:
        return f"Nothing on {days}, in {where}"
    if time() < hours.end < hours.start:
        return f"Nothing from {_clock(hours.start)} on {days} to {_clock(hours.end)} the next day, in {where}"
    return f"Nothing {span} on {days}, in {where}"


def _clock(moment: time) -> str:
    return moment.isoformat("seconds" if moment.second else "minutes")


def _traffic(policy: Policy) -> str:
    subject, conditions = "sends", []
    for condition in policy.match:
        if condition.field == "operation":
            values = _values(condition, "and")
            subject = f"all calls but {values}" if condition.negated else f"{values} calls"
        elif condition.field == "direction" and policy.inbound and condition.allows("inbound"):
            subject = "inbound messages"
        else:
            conditions.append(condition)
    return f"{subject} where {_conditions(tuple(conditions))}" if conditions else subject


def _conditions(match: tuple[Condition, ...]) -> str:
    return " and ".join(f"{each.field} is {'not ' * each.negated}{_values(each, 'or')}" for each in match)


def _values(condition: Condition, conjunction: str) -> str:
    is_personal = condition.field in ("recipient", "person")
    values = [mask(value) if is_personal else value or '""' for value in sorted(condition.values)]
    if condition.field == "country":
        values = [value.upper() if len(value) == 2 else value for value in values]
    elif len(values) > _LISTED + 1:
        values[_LISTED:] = [f"{len(values) - _LISTED:,} others"]
    *others, last = values or ["one of an empty list"]
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def _exemption(unless: Unless | None) -> str:
    if unless is None:
        return ""
    reasons = (
        ("a message went either way", unless.conversation_within),
        ("the contact wrote", unless.replied_within),
    )
    spans = (f"{reason} in the last {duration_in_words(span)}" for reason, span in reasons if span)
    return f", unless {' or '.join(spans)}"


def _consequences(policy: Policy) -> list[str]:
    sentences = []
    if not isinstance(policy.rule, Deny) or policy.on_limit != Action():
        when = {QuietHours: "In those hours", Deny: "On a match", FailureRate: "While closed"}.get(
            type(policy.rule), "Over the limit"
        )
        sentences.append(f"{when}: {_action(policy.on_limit)}")
    for override in policy.overrides:
        where = f"Where {_conditions(override.match)}" if override.match else "Instead"
        sentences.append(f"{where}: {_action(override.on_limit)}")
    if policy.partial == "whole":
        sentences.append("One recipient over the limit stops the whole send")
    if policy.cancel_on_reply:
        sentences.append("A reply cancels what was deferred")
    return sentences


def _action(action: Action) -> str:
    span = duration_in_words(action.within)
    return {
        "reject": "reject",
        "wait": f"wait up to {span}, then reject",
        "defer": f"defer up to {span}, then keep as undeliverable",
        "drop": "accept, and keep as undeliverable",
    }[action.kind]
