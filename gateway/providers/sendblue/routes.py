"""Every write that Sendblue is known to take, and the reads that matter, by what each does."""

from typing import Literal

from gateway.providers.routes import Routes, by_any_method

Route = Literal[
    "message",
    "group-message",
    "card",
    "verification",
    "facetime",
    "reaction",
    "typing",
    "read",
    "delete",
    "opt-out",
    "contact",
    "modify-group",
    "group",
    "lookup",
    "status",
    "view",
    "list",
    "harmless",
]

_HARMLESS = (
    "POST,DELETE /api/v2/contacts",
    "POST /api/v2/contacts/bulk",
    "DELETE /api/v2/contacts/{number}",
    "POST /api/v2/groups/{group}/name",
    "POST /api/v2/groups/{group}/photo",
    "POST /api/upload-file",
    "POST /api/upload-media-object",
    "POST,PUT,DELETE /api/account/webhooks",
    "PUT,DELETE /api/lines/{line}/call-forwarding",
    "POST /api/v2/totp/secrets",
    "DELETE /api/v2/totp/secrets/{secret}",
    "POST /v3/auth/tokens",
    "DELETE /v3/auth/tokens/{token}",
    # In both kinds of verification it is the contact who sends the text.
    "POST /v3/verified-contacts",
    "POST /accounts/verify-contact-on-shared-account",
    "POST /api/v2/verify/services",
    "POST /api/v2/verify/services/{service}/verifications",
    # A line's name and photo, which a chat shows without a message.
    "POST,DELETE /api/v2/contact-sharing/profile",
    "POST /api/v2/contact-sharing/share",
    "POST /accounts/settings/auto-mark-read",
    "POST /accounts/settings/auto-typing-indicator",
    "POST /accounts/lines/request-child-account",
    "POST /accounts/lines/provision-preview",
    "POST /accounts/lines/provision-confirm",
    "POST /accounts/lines/deprovision-preview",
    "POST /accounts/lines/deprovision-confirm",
    # Older clients.
    "POST /api/contacts",
    "POST /accounts/contacts",
    "DELETE /accounts/contacts/{contact}",
)

ROUTES = Routes[Route](
    {
        "POST /api/send-message": "message",
        "POST /api/send-carousel": "message",
        "POST /api/request-location": "message",
        "POST /api/send-group-message": "group-message",
        "POST /api/messages/{handle}/update-app-card": "card",
        "POST /api/v2/contacts/verify": "verification",
        "POST /facetime/start-call": "facetime",
        "POST /api/send-reaction": "reaction",
        "POST /api/send-typing-indicator": "typing",
        "POST /api/mark-read": "read",
        "DELETE /api/message/{handle}": "delete",
        "POST /api/v2/contacts/opt-out": "opt-out",
        "PUT /api/v2/contacts/{number}": "contact",
        "POST /api/modify-group": "modify-group",
        "GET /api/v2/groups/{group}": "group",
        "GET /api/evaluate-service": "lookup",
        "GET /api/status": "status",
        "GET /api/message/{handle}": "status",
        "GET /api/v2/messages/{handle}": "view",
        "GET /api/v2/messages": "list",
        **dict.fromkeys(_HARMLESS, "harmless"),
    }
)
_LISTS = ("/api/v2/messages", "/accounts/messages", "/api/v2/events", "/api/v2/verify/verifications")
LISTINGS = Routes({f"GET {path}": True for path in _LISTS})
KEY_ROUTES = by_any_method(
    "/v3/auth/tokens",
    "/v3/auth/tokens/{token}",
    "/api/account/webhooks",
    "/accounts/lines/request-child-account",
)
