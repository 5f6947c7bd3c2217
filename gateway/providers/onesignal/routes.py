"""OneSignal's endpoints: every write in its API reference and its SDKs, and the reads that have a limit."""

from enum import Enum, auto

from gateway.providers.routes import Routes, by_any_method


class Endpoint(Enum):
    MESSAGE = auto()
    START_ACTIVITY = auto()
    UPDATE_ACTIVITY = auto()
    INBOX = auto()
    JOURNEY = auto()
    CANCEL = auto()
    REPORT = auto()
    UNSUBSCRIBE = auto()
    VIEW = auto()
    ESTIMATE = auto()
    EVENTS = auto()
    USER = auto()
    HARMLESS = auto()


_USER = "/apps/{app}/users/by/{label}/{alias}"
_SUBSCRIPTION = "/apps/{app}/subscriptions/{subscription}"
_HARMLESS = (
    "POST /apps",
    "PUT /apps/{app}",
    "POST /apps/{app}/auth/tokens",
    "PATCH,DELETE /apps/{app}/auth/tokens/{key}",
    "POST /apps/{app}/auth/tokens/{key}/rotate",
    "POST /apps/{app}/segments",
    "PATCH,DELETE /apps/{app}/segments/{segment}",
    "POST /templates",
    "PATCH,DELETE /templates/{template}",
    "POST /templates/{template}/copy_to_app",
    "POST /apps/{app}/journeys",  # a new journey, or a copy, is always a draft
    "POST /apps/{app}/journeys/{journey}/duplicate",
    "DELETE /apps/{app}/journeys/{journey}",
    "PATCH /apps/{app}/journeys/{journey}/nodes/{node}",
    f"PATCH {_USER}/inbox",
    f"PATCH {_USER}/inbox/{{entry}}",
    "POST /apps/{app}/live_activities/{activity}/token",
    "DELETE /apps/{app}/live_activities/{activity}/token/{subscription}",
    "POST /players/csv_export",
    "POST /players/{subscription}/on_focus",
    "POST /players/{subscription}/on_purchase",
)

ROUTES = Routes(
    {
        "POST /notifications": Endpoint.MESSAGE,
        "POST /apps/{app}/activities/activity/{type}": Endpoint.START_ACTIVITY,
        "POST /apps/{app}/live_activities/{activity}/notifications": Endpoint.UPDATE_ACTIVITY,
        "POST /apps/{app}/inbox": Endpoint.INBOX,
        "PATCH /apps/{app}/journeys/{journey}": Endpoint.JOURNEY,
        "DELETE /notifications/{message}": Endpoint.CANCEL,
        "POST /notifications/{message}/history": Endpoint.REPORT,
        "POST /notifications/{message}/export_events": Endpoint.REPORT,
        "POST /apps/{app}/notifications/{message}/unsubscribe": Endpoint.UNSUBSCRIBE,
        "POST /notifications/count-unsaved": Endpoint.ESTIMATE,
        "POST /apps/{app}/custom_events": Endpoint.EVENTS,
        "POST /apps/{app}/integrations/custom_events": Endpoint.EVENTS,
        "GET /notifications": Endpoint.VIEW,
        "GET /notifications/{message}": Endpoint.VIEW,
        "GET /templates": Endpoint.VIEW,
        "GET /templates/{template}": Endpoint.VIEW,
        f"GET {_USER}": Endpoint.VIEW,
        f"GET {_USER}/identity": Endpoint.VIEW,
        f"GET {_SUBSCRIPTION}/user/identity": Endpoint.VIEW,
        "POST /apps/{app}/users": Endpoint.USER,
        f"PATCH,DELETE {_USER}": Endpoint.USER,
        f"PATCH {_USER}/identity": Endpoint.USER,
        f"DELETE {_USER}/identity/{{removed}}": Endpoint.USER,
        f"POST {_USER}/subscriptions": Endpoint.USER,
        f"PATCH,DELETE {_SUBSCRIPTION}": Endpoint.USER,
        f"PATCH {_SUBSCRIPTION}/owner": Endpoint.USER,
        f"PATCH {_SUBSCRIPTION}/user/identity": Endpoint.USER,
        "PATCH /apps/{app}/subscriptions_by_token/{type}/{token}": Endpoint.USER,
        # The device API that came before users.
        "GET /players": Endpoint.VIEW,
        "GET /players/{subscription}": Endpoint.VIEW,
        "POST /players": Endpoint.USER,
        "PUT,DELETE /players/{subscription}": Endpoint.USER,
        "POST /players/{subscription}/on_session": Endpoint.USER,
        "PUT /apps/{app}/users/{alias}": Endpoint.USER,
        **dict.fromkeys(_HARMLESS, Endpoint.HARMLESS),
    },
    optional_prefix="/api/v1",
)
LISTINGS = Routes(
    {f"GET {path}": True for path in ("/notifications", "/apps/{app}/inbox", f"{_USER}/inbox")},
    optional_prefix="/api/v1",
)
KEY_ROUTES = by_any_method(
    "/apps",
    "/apps/{app}",
    "/apps/{app}/auth/tokens",
    "/apps/{app}/auth/tokens/{key}",
    "/apps/{app}/auth/tokens/{key}/rotate",
    optional_prefix="/api/v1",
)
