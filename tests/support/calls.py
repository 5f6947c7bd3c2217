"""Requests to send, and answers to look at."""

import json
from dataclasses import dataclass
from datetime import datetime

from gateway.clock import from_datetime

APP = "5eb5a37e-b458-41e3-ac11-000c2940e62c"
AUTH = {"Authorization": "Key test-key", "Content-Type": "application/json"}


def push_request(*users, text="Hello", key=None, headers=None, **fields):
    """Method, path, headers and body of a OneSignal send to these external ids."""
    targets = {"include_aliases": {"external_id": list(users)}, "target_channel": "push"} if users else {}
    body = {"app_id": APP, **targets, "contents": {"en": text}, **fields}
    headers = AUTH | ({"Idempotency-Key": key} if key else {}) | (headers or {})
    return "POST", "/notifications", headers, json.dumps(body).encode()


@dataclass
class Answer:
    code: int
    headers: dict
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def status(self):
        return self.headers.get("Sendgate-Status")

    @property
    def policy(self):
        return self.headers.get("Sendgate-Policy")

    @property
    def id(self):
        return self.headers.get("Sendgate-Id")

    @property
    def attempts(self):
        return int(self.headers["Sendgate-Attempts"])

    @property
    def retry_at(self):
        return from_datetime(datetime.fromisoformat(self.headers["Sendgate-Retry-At"]))
