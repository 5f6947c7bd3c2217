"""The user, alias and subscription routes."""

from collections.abc import Callable, Mapping

from gateway.sandbox.onesignal.app import App
from gateway.sandbox.onesignal.directory import Subscription, User, channel_of, check_subscription
from gateway.sandbox.standin import Handler
from gateway.sandbox.wire import Json, Refusal, Request, Response, answer, child, children, text

MAX_PROPERTIES = 100
USER = "/apps/*/users/by/*/*"
SUBSCRIPTION = "/apps/*/subscriptions/*"


class Users:
    def __init__(self, app: Callable[[str], App], admit: Callable[[Request, App, str | None], None]) -> None:
        """`admit` applies the rate limits to a request about the user or subscription with that id."""
        self._app = app
        self._admit = admit

    def routes(self) -> Mapping[str, Handler]:
        return {
            "POST /apps/*/users": self._create,
            f"GET {USER}": self._on_user(lambda request, app, user: answer(user.view())),
            f"PATCH {USER}": self._on_user(_update_user),
            f"DELETE {USER}": self._on_user(_delete_user),
            f"GET {USER}/identity": self._on_user(_identity),
            f"PATCH {USER}/identity": self._on_user(_identity),
            f"DELETE {USER}/identity/*": self._on_user(_delete_alias),
            f"POST {USER}/subscriptions": self._on_user(_subscribe),
            f"PATCH {SUBSCRIPTION}": self._on_subscription(_update_subscription),
            f"DELETE {SUBSCRIPTION}": self._on_subscription(_delete_subscription),
            f"PATCH {SUBSCRIPTION}/owner": self._on_subscription(_transfer),
            f"GET {SUBSCRIPTION}/user/identity": self._on_subscription(_owner_identity),
            f"PATCH {SUBSCRIPTION}/user/identity": self._on_subscription(_owner_identity),
            "PATCH /apps/*/subscriptions_by_token/*/*": self._update_by_token,
        }

    def _on_user(self, action: Handler) -> Handler:
        def handler(request: Request, app_id: str, label: str, alias: str, *rest: str) -> Response:
            app = self._app(app_id)
            user = app.directory.user(label, alias)
            self._admit(request, app, user.id if user else f"{label}:{alias}")
            if user is None:
                raise Refusal(404, "User not found")
            return action(request, app, user, *rest)

        return handler

    def _on_subscription(self, action: Handler) -> Handler:
        def handler(request: Request, app_id: str, id: str) -> Response:
            app = self._app(app_id)
            self._admit(request, app, id.lower())
            if id.lower() not in app.directory.subscriptions:
                raise Refusal(404, "Subscription not found")
            return action(request, app, app.directory.subscriptions[id.lower()])

        return handler

    def _update_by_token(self, request: Request, app_id: str, kind: str, token: str) -> Response:
        app = self._app(app_id)
        subscription = app.directory.by_token(channel_of(kind), token)
        self._admit(request, app, subscription.id if subscription else None)
        if subscription is None:
            raise Refusal(404, "Subscription not found")
        return _update_subscription(request, app, subscription)._replace(status=202)

    def _create(self, request: Request, app_id: str) -> Response:
        app, body = self._app(app_id), request.json()
        aliases, properties = _aliases(body), _properties(body)
        subscriptions = [check_subscription(fields, new=True) for fields in children(body, "subscriptions")]
        known = {user for alias in aliases.items() if (user := app.directory.user(*alias))}
        if len(known) > 1:
            raise Refusal(409, "The aliases belong to different users")
        self._admit(request, app, next((user.id for user in known), None))
        user = next(iter(known), None) or app.directory.add_user()
        app.directory.name(user, aliases)
        _merge(user, properties)
        for fields in subscriptions:
            app.directory.subscribe(user, fields, request.at)
        return answer(user.view(), 200 if known else 201)


def _aliases(body: Json) -> dict[str, str]:
    identity = child(body, "identity")
    return {label: text(identity, label, required=True) for label in identity}


def _properties(body: Json) -> Json:
    properties = child(body, "properties")
    if len(properties.keys() - {"tags"}) + len(child(properties, "tags")) > MAX_PROPERTIES:
        raise Refusal(400, f"A request may update at most {MAX_PROPERTIES} properties")
    return properties


def _merge(user: User, properties: Json) -> None:
    tags = child(user.properties, "tags") | child(properties, "tags")
    user.properties |= properties | {"tags": {name: value for name, value in tags.items() if value != ""}}


def _update_user(request: Request, app: App, user: User) -> Response:
    _merge(user, _properties(request.json()))
    return answer({"properties": user.properties}, 202)


def _delete_user(request: Request, app: App, user: User) -> Response:
    app.directory.remove_user(user)
    return answer({})


def _identity(request: Request, app: App, user: User) -> Response:
    if request.method == "PATCH":
        app.directory.name(user, _aliases(request.json()))
    return answer({"identity": user.identity})


def _delete_alias(request: Request, app: App, user: User, label: str) -> Response:
    if label == "onesignal_id":
        raise Refusal(400, "onesignal_id cannot be removed")
    app.directory.unname(user, label)
    return answer({"identity": user.identity})


def _subscribe(request: Request, app: App, user: User) -> Response:
    fields = check_subscription(child(request.json(), "subscription"), new=True)
    return answer({"subscription": app.directory.subscribe(user, fields, request.at).fields}, 201)


def _update_subscription(request: Request, app: App, subscription: Subscription) -> Response:
    app.directory.update(subscription, check_subscription(child(request.json(), "subscription"), new=False))
    return answer({})


def _delete_subscription(request: Request, app: App, subscription: Subscription) -> Response:
    app.directory.remove(subscription)
    return answer({}, 202)


def _owner_identity(request: Request, app: App, subscription: Subscription) -> Response:
    return _identity(request, app, subscription.owner)


def _transfer(request: Request, app: App, subscription: Subscription) -> Response:
    aliases = list(_aliases(request.json()).items())
    if len(aliases) != 1:
        raise Refusal(400, "identity must hold exactly one alias")
    user = app.directory.user(*aliases[0])
    if user is None:
        raise Refusal(404, "User not found")
    app.directory.transfer(subscription, user)
    return answer({"identity": user.identity})
