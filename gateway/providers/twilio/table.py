"""Every write of the 2010 API, Verify, Conversations (v1), Notify and Studio, by what it does to a person.

Each product has a host of its own, and no path that sends in one is harmless in another, so one table serves them all.
"""

from typing import NamedTuple

from gateway.providers.routes import Routes, by_any_method


class Route(NamedTuple):
    operation: str
    resource: str = ""  # what it creates or names; `{sid}` in the path may be one that the gateway gave out
    part: str = ""  # of that resource


HARMLESS = Route("other")

_ACCOUNT = "/2010-04-01/Accounts/{account}"
_VERIFY = "/v2/Services/{service}"
_CHALLENGES = _VERIFY + "/Entities/{identity}/Challenges"
_CHATS = ("/v1", "/v1/Services/{service}")  # the default service of Conversations, and any other
_RUNS = ("/v1/Flows/{flow}/Engagements", "/v1/Flows/{flow}/Executions", "/v2/Flows/{flow}/Executions")


def _resource(name: str, *paths: str, parts: str = "") -> dict[str, Route]:
    """A list that sends when it is posted to. What an `update` does depends on its body."""
    routes = {}
    for path in paths:
        routes[f"POST {path}"] = Route("send", name)
        routes[f"GET {path}"] = routes[f"GET {path}/{{sid}}"] = Route("view", name)
        routes[f"POST {path}/{{sid}}"] = Route("update", name)
        routes[f"DELETE {path}/{{sid}}"] = Route("cancel", name)
        for part in parts.split():
            routes[f"GET,POST,DELETE {path}/{{sid}}/{part}"] = Route("other", name, part)
    return routes


def _harmless(base: str, lists: str) -> dict[str, Route]:
    """Creating, changing and deleting the members of these lists. `*` is an id."""
    paths = [f"{base}/{each}{member}" for each in lists.split() for member in ("", "/*")]
    return {f"POST,PUT,DELETE {path.replace('*', '{id}')}": HARMLESS for path in paths}


_CHAT_SETTINGS = """
    Configuration Configuration/Addresses ConversationWithParticipants Conversations Conversations/*/Participants
    Conversations/*/Webhooks Roles Users Users/*/Conversations
"""

# The first match wins, so what reaches a person comes first.
ROUTES = Routes(
    _resource(
        "message", f"{_ACCOUNT}/Messages", f"{_ACCOUNT}/SMS/Messages", parts="Media Media/{id} Feedback"
    )
    | _resource("verification", f"{_VERIFY}/Verifications")
    | _resource("challenge", _CHALLENGES)
    | _resource("notification", "/v1/Services/{service}/Notifications")
    | _resource("execution", *_RUNS, parts="Context Steps Steps/{id} Steps/{id}/Context")
    | _resource(
        "chat",
        *(chats + "/Conversations/{conversation}/Messages" for chats in _CHATS),
        parts="Receipts Receipts/{id}",
    )
    | {
        f"POST {_CHALLENGES}/{{sid}}/Notifications": Route("send", "challenge", "Notifications"),
        f"POST {_VERIFY}/VerificationCheck": Route("lookup", "verification"),
        f"POST {_ACCOUNT}/Calls": Route("call"),
        f"POST {_ACCOUNT}/Conferences/{{id}}/Participants": Route("call"),
        f"POST {_ACCOUNT}/OutgoingCallerIds": Route("call", "caller_id"),
        "POST /v1/Consents/Bulk": Route("consent"),
    }
    | _harmless("/2010-04-01", "Accounts")
    | _harmless(
        _ACCOUNT,
        """
        Addresses Applications Calls Calls/*/Payments Calls/*/Recordings Calls/*/Siprec Calls/*/Streams
        Calls/*/Transcriptions Calls/*/UserDefinedMessages Calls/*/UserDefinedMessageSubscriptions Conferences
        Conferences/*/Participants Conferences/*/Recordings ConnectApps IncomingPhoneNumbers
        IncomingPhoneNumbers/*/AssignedAddOns Keys OutgoingCallerIds Queues Queues/*/Members Recordings
        Recordings/*/AddOnResults Recordings/*/AddOnResults/*/Payloads Recordings/*/Transcriptions
        SIP/CredentialLists SIP/CredentialLists/*/Credentials SIP/Domains
        SIP/Domains/*/Auth/Calls/CredentialListMappings SIP/Domains/*/Auth/Calls/IpAccessControlListMappings
        SIP/Domains/*/Auth/Registrations/CredentialListMappings SIP/Domains/*/CredentialListMappings
        SIP/Domains/*/IpAccessControlListMappings SIP/IpAccessControlLists SIP/IpAccessControlLists/*/IpAddresses
        SMS/ShortCodes SigningKeys Tokens Transcriptions Usage/Triggers
        """,
    )
    | _harmless(
        _VERIFY,
        """
        AccessTokens AitProtection Entities Entities/*/Factors MessagingConfigurations Passkeys RateLimits
        RateLimits/*/Buckets Webhooks
        """,
    )
    | _harmless("/v2", "Services SafeList/Numbers Flows Flows/*/TestUsers")
    | _harmless("/v1", "Services Services/*/Bindings Credentials Flows")
    | _harmless(_CHATS[0], _CHAT_SETTINGS)
    | _harmless(_CHATS[1], _CHAT_SETTINGS)
)

_LISTS = (
    f"{_ACCOUNT}/Messages",
    f"{_ACCOUNT}/SMS/Messages",
    *(chats + "/Conversations/{conversation}/Messages" for chats in _CHATS),
    *_RUNS,
    _CHALLENGES,
    "/v2/Attempts",
    "/v2/Attempts/{attempt}",
)
LISTINGS = Routes({f"GET {path}": True for path in _LISTS})

_KEYS = (
    "/2010-04-01/Accounts",
    f"{_ACCOUNT}/Keys",
    f"{_ACCOUNT}/SigningKeys",
    "/v1/Keys",
    "/v1/AuthTokens",
    "/v1/Account/OAuthApps",
    "/v1/Webhooks/SharedKeys",
)
KEY_ROUTES = by_any_method(*_KEYS, *(path + "/{id}" for path in _KEYS))
