"""What a column is for, judged by its name. Case, spaces and punctuation do not matter."""

import re
from collections.abc import Collection

Roles = dict[str, list[str]]  # role -> the columns that play it, best first

_CHANNEL = "sms|text|phone|mobile|email|whatsapp"
_OUT = "opt(?:ed)?out|unsub(?:scribed?)?|stop(?:ped)?|suppressed|spammed|dnc|donot(?:contact|message)"
_IN = "opt(?:ed)?in|subscribed|consent(?:ed)?"


def _consent(words: str) -> str:
    """Such as is_opted_out, sms_opt_out and HasOptedOutOfEmail."""
    return f"(?:is|has)?(?:{_CHANNEL})?(?:{words})(?:of|from|to)?(?:{_CHANNEL})?"


# Each role's names, best first, as patterns.
_NAMES = {
    "contact": "contact number phone phonenumber mobile recipient address email emailaddress msisdn "
    "(?:contact|recipient|customer|mobile|cell)(?:phone|number|phonenumber) cell telephone phoneno",
    "line": "line sendbluenumber",
    "service": "messagingservicesid",
    "account": "accountsid",
    "from": "from fromnumber sender",
    "to": "to tonumber",
    "direction": "direction messagedirection",
    "is_outbound": "isoutbound outbound",
    "date": "date datesent sentdate sentat timestamp datetime at createdat datecreated createddate",
    "time": "time",
    "status": f"status (?:{_CHANNEL}|message|delivery)status",
    "error": "errorcode errorkey",
    "content": "content body text message (?:message|msg|sms|text)(?:body|text|content|message) msg",
    "group": "groupid",
    "last_sent": "lastsent lastsentat lastcontacted lastmessaged lastoutbound",
    "last_reply": "lastreply lastreplyat lastreplied lastreceived lastinbound",
    "opted_out": f"{_consent(_OUT)}(?:status)? donot(?:text|sms|email)",
    "opted_out_at": f"{_consent(_OUT)}(?:at|on|date|time) date{_consent(_OUT)}",
    "subscribed": f"{_consent(_IN)}(?:status)? (?:{_CHANNEL})?subscriptionstatus",
}
ROLES = tuple(_NAMES)
IGNORE = "ignore"  # the role of a column that is known to hold nothing of use
DATED = {"date", "time", "last_sent", "last_reply", "opted_out", "opted_out_at", "subscribed"}

_ABOUT_CONSENT = re.compile(
    r"(?:^|_)(?:opt_?(?:in|out)|stop|dn[cd]|do_?not|block|spam)|opted|optout|unsub|subscribed|subscription_?stat"
    r"|consent|suppress|black_?list|deny_?list|permission|marketing|revoked|complain"
)
_DETAIL = re.compile(r"(?:_at|_on|_ip|_id|date|time|timestamp|reason|source|method|level)$")


def cast(column: str, role: str) -> str:
    """A name under which the column has this role, whatever it was called."""
    return f"{column}={role}"


def roles(columns: Collection[str]) -> Roles:
    plain = [column for column in columns if "=" not in column]
    found = {
        role: [column for column in columns if column.endswith(cast("", role))]
        + [column for name in names.split() for column in plain if re.fullmatch(name, _bare(column))]
        for role, names in _NAMES.items()
    }
    return {role: list(dict.fromkeys(names)) for role, names in found.items() if names}


def channel_of(column: str) -> str:
    """The channel that a consent column is about: `email`, `whatsapp`, `sms`, or empty for all."""
    found = re.search(_CHANNEL, _bare(column.partition("=")[0]))
    return "" if not found else found[0] if found[0] in ("email", "whatsapp") else "sms"


def is_about_consent(column: str) -> bool:
    return bool(_ABOUT_CONSENT.search(column))


def is_detail(column: str) -> bool:
    """Such as opt_out_reason, which only adds to another column."""
    return bool(_DETAIL.search(column))


def _bare(column: str) -> str:
    return re.sub(r"[\W_]+", "", column).removesuffix("utc")
