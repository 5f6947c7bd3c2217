"""Every write of Customer.io's three APIs, and the reads that take a message's id."""

from gateway.providers.routes import Routes

_SENDS = {
    "POST /v1/send/{channel}": "transactional",  # a channel that is new to the gateway is still a send
    "POST /v1/campaigns/{campaign}/triggers": "broadcast",
    "POST /v1/api/campaigns/{campaign}/triggers": "broadcast",
    "POST /v1/newsletters/{campaign}/triggers": "repeatable",
    "POST /v1/newsletters": "create_newsletter",
    "POST /v1/newsletters/{campaign}/send": "send_newsletter",
    "POST /v1/newsletters/{campaign}/schedule": "schedule_newsletter",
    "POST /v1/live_notifications/start": "start_live",
    "POST /v1/live_notifications/update": "update_live",
    "POST /v1/live_notifications/end": "end_live",
    "POST /v1/design_studio/emails/{campaign}/test_send": "test",
}
_CANCELS = {
    "POST /v1/campaigns/{campaign}/triggers/{broadcast}/cancel": "cancel_trigger",
    "POST /v1/api/campaigns/{campaign}/triggers/{broadcast}/cancel": "cancel_trigger",
    "POST /v1/newsletters/{campaign}/triggers/{repeatable}/cancel": "cancel_trigger",
    "DELETE /v1/newsletters/{newsletter}": "delete_newsletter",
}
_VIEWS = {
    "GET /v1/messages/{transactional}": "message",
    "GET /v1/messages/{transactional}/archived_message": "archived_message",
    "GET /v1/campaigns/{campaign}/triggers/{broadcast}": "trigger",
    "GET /v1/api/campaigns/{campaign}/triggers/{broadcast}": "trigger",
    "GET /v1/campaigns/{campaign}/triggers/{broadcast}/errors": "trigger_errors",
    "GET /v1/api/campaigns/{campaign}/triggers/{broadcast}/errors": "trigger_errors",
    "GET /v1/live_notifications/{live_notification}": "live",
}
_CONSENT = {
    "PUT /v1/customers/{person}/optouts": "optouts",
    "POST /v1/esp/suppression/spam_reports/{email}": "spam_report",
}
# What these do is in their bodies: an event, a change of consent, neither, or a batch of all three.
_TRACK = {
    "POST /api/v1/customers/{person}/events": "event",
    "POST /api/v1/events": "event",
    "POST /api/v1/forms/{form}/submit": "form",
    "PUT /api/v1/customers/{person}": "identify",
    "POST /api/v1/customers/{person}/suppress": "suppress",
    "POST /api/v1/customers/{person}/unsuppress": "unsuppress",
    "POST /api/v2/entity": "entity",
    "POST /api/v2/batch": "entity_batch",
}
_PIPELINES = {
    f"POST /v1/{name}": f"pipelines_{name}"
    for name in ("track", "page", "screen", "identify", "group", "alias", "batch")
}
_HARMLESS_TRACK = """
    DELETE /api/v1/customers/{id}
    PUT /api/v1/customers/{id}/devices
    DELETE /api/v1/customers/{id}/devices/{device}
    POST /api/v1/merge_customers
    POST /api/v1/segments/{id}/add_customers
    POST /api/v1/segments/{id}/remove_customers
    POST /api/v1/metrics
    POST /api/v1/push/events
    POST /push/events
    POST /unsubscribe/{delivery}
"""
_HARMLESS_APP = """
    POST /v1/assets/{kind}
    PUT,DELETE /v1/assets/{kind}/{id}
    PUT /v1/broadcasts/{id}/actions/{action}
    PUT /v1/broadcasts/{id}/actions/{action}/language/{language}
    PUT /v1/campaigns/{id}/actions/{action}
    PUT /v1/campaigns/{id}/actions/{action}/language/{language}
    POST /v1/collections
    PUT,DELETE /v1/collections/{id}
    PUT /v1/collections/{id}/content
    POST /v1/customers
    POST /v1/customers/attributes
    POST /v1/data_index/{kind}
    POST /v1/design_studio/{kind}
    PUT,DELETE /v1/design_studio/{kind}/{id}
    POST /v1/design_studio/{kind}/{id}/link
    POST /v1/design_studio/{kind}/{id}/publish
    POST /v1/design_studio/emails/{id}/inbox_previews
    POST /v1/design_studio/emails/{id}/languages
    PUT,DELETE /v1/design_studio/emails/{id}/languages/{language}
    POST /v1/design_studio/emails/{id}/preview
    POST /v1/design_studio/emails/{id}/versions
    DELETE /v1/design_studio/emails/{id}/versions/{version}
    POST /v1/design_studio/emails/{id}/versions/{version}/restore
    POST,DELETE /v1/esp/suppression/{kind}/{email}
    POST /v1/exports/{kind}
    POST /v1/imports
    POST /v1/newsletters/{id}/activate
    PUT /v1/newsletters/{id}/contents/{content}
    POST /v1/newsletters/{id}/language
    PUT,DELETE /v1/newsletters/{id}/language/{language}
    POST /v1/newsletters/{id}/test_groups
    POST /v1/newsletters/{id}/test_group/{group}/language
    PUT,DELETE /v1/newsletters/{id}/test_group/{group}/language/{language}
    POST /v1/objects
    POST /v1/reporting_webhooks
    PUT,DELETE /v1/reporting_webhooks/{id}
    POST /v1/segments
    DELETE /v1/segments/{id}
    POST,PUT /v1/snippets
    DELETE /v1/snippets/{name}
    PUT /v1/transactional/{id}/content/{content}
    PUT /v1/transactional/{id}/language/{language}
"""

SENDS = frozenset(_SENDS.values())
CANCELS = frozenset(_CANCELS.values())
VIEWS = frozenset(_VIEWS.values())
PIPELINES = frozenset(_PIPELINES.values())
DATA = frozenset(_TRACK.values()) | PIPELINES

ROUTES = Routes(
    {**_SENDS, **_CANCELS, **_VIEWS, **_CONSENT, **_TRACK, **_PIPELINES}
    | dict.fromkeys(map(str.strip, _HARMLESS_TRACK.strip().splitlines()), "track")
    | dict.fromkeys(map(str.strip, _HARMLESS_APP.strip().splitlines()), "app")
)
LISTINGS = Routes(
    dict.fromkeys(
        (
            "GET /v1/messages",
            "GET /v1/activities",
            "GET /v1/{kind}/{id}/messages",
            "GET /v1/{kind}/{id}/triggers",
            "GET /v1/customers/{id}/activities",
            "POST /v1/exports/deliveries",
            "GET /v1/exports/{id}/download",
        ),
        True,
    )
)
