"""OneSignal's endpoints, by the limit they draw on."""

from enum import Enum, auto

from gateway.providers.routes import Routes


class Endpoint(Enum):
    MESSAGE = auto()
    START_ACTIVITY = auto()
    UPDATE_ACTIVITY = auto()
    INBOX = auto()
    CANCEL = auto()
    VIEW = auto()
    ESTIMATE = auto()
    EVENTS = auto()
    USER = auto()


_USER = "/apps/{app}/users/by/{label}/{alias}"
_SUBSCRIPTION = "/apps/{app}/subscriptions/{subscription}"

ROUTES = Routes(
    {
        "POST /notifications": Endpoint.MESSAGE,
        "POST /apps/{app}/activities/activity/{type}": Endpoint.START_ACTIVITY,
        "POST /apps/{app}/live_activities/{activity}/notifications": Endpoint.UPDATE_ACTIVITY,
        "POST /apps/{app}/inbox": Endpoint.INBOX,
        "DELETE /notifications/{message}": Endpoint.CANCEL,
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
        "PUT /apps/{app}/users/{alias}": Endpoint.USER,
    },
    optional_prefix="/api/v1",
)
