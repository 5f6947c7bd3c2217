"""The policy file in force, with each upstream made ready for traffic."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import jmespath

from gateway.clients import Clients
from gateway.config.model import Config, UpstreamConfig
from gateway.config.policies import OPTIONAL_FIELDS
from gateway.message.machine import showing
from gateway.message.record import Message
from gateway.policy.rulebook import Rule, Rulebook
from gateway.privacy import Privacy
from gateway.providers import adapter_for

_ACCOUNTS_REMEMBERED = 256


class Upstream:
    def __init__(self, config: UpstreamConfig, whole: Config, tag: Callable[[str], str]) -> None:
        self.name = config.name
        self.config = config
        self.adapter = adapter_for(config.provider)(config.settings)
        self.lines = self.adapter.lines() if config.credentials else None
        self.rulebook = Rulebook(config, whole.policies, whole.redefined)
        lists = self.adapter.message_list if config.retry.unknown == "verify" else None
        self.message_list = lists(config.settings.region) if lists else None
        self.clients = Clients(whole.clients, config, self.adapter, tag)
        self.classes = whole.classes
        self.priorities = sorted({0, *(each.priority for each in whole.classes.values())})
        self.client_names = [client.name for client in whole.clients]
        self.clients_take_turns = len(whole.clients) > 1
        self.optional_fields = (self.rulebook.fields & OPTIONAL_FIELDS) - whole.redefined
        self.extractors = {name: jmespath.compile(path) for name, path in config.fields.items()}
        self.privacy = Privacy(_sources(config), self.adapter.credential_headers, tag)
        self.subscribers = None if config.subscribers == "auto" else config.subscribers
        self.scope = lru_cache(_ACCOUNTS_REMEMBERED)(self._scope)
        self.tracks_conversations = self.adapter.has_lines or any(
            r.policy.unless for r in self.rulebook.rules
        )

    def _scope(self, account: str) -> str:
        """Whose opt-outs and `label:value` addresses a call or event with this account is about."""
        return self.adapter.scope(self.privacy.conceal("account", account))


class Upstreams(dict[str, Upstream]):
    """By name. A reload replaces each of them."""

    def __init__(self, config: Config, tag: Callable[[str], str]) -> None:
        self._tag = tag
        self.configure(config)

    def configure(self, config: Config) -> None:
        ready = {name: Upstream(each, config, self._tag) for name, each in config.upstreams.items()}
        self.clear()
        self.update(ready)
        self.config = config
        self.with_webhook = {name for name, each in config.upstreams.items() if each.webhook}
        # Of traffic: each client of each upstream, or the upstream where there are none.
        self.sources = sum(len(each.clients.allowed) or 1 for each in ready.values())

    def rules(self) -> list[Rule]:
        """A policy that spans upstreams comes once for each."""
        return [rule for upstream in self.values() for rule in upstream.rulebook.rules]

    def shown(self, message: Message) -> Message:
        """For showing, never for storing. An earlier release may have stored a private field in clear."""
        return showing(message, message.recipients, self.conceal(message.fields, message.upstream))

    def conceal(self, fields: dict[str, str], upstream: str = "") -> dict[str, str]:
        """Stored fields as they may be shown: an earlier release, or an earlier file, left private ones in clear."""
        for each in [self[upstream]] if upstream in self else self.values():
            fields = each.privacy.conceal_all(fields)
        return fields

    def conceal_scope(self, scope: str) -> str:
        """The same for the account in a stored scope."""
        for upstream in self.values():
            if scope.startswith(prefix := upstream.scope("")):
                scope = upstream.scope(scope.removeprefix(prefix))
        return scope


def _sources(config: UpstreamConfig) -> Iterator[tuple[str, str]]:
    """The fields that the file itself points at."""
    yield from config.fields.items()
    routes = config.settings.generic.get("routes", {}).values()
    for route in (case for each in routes for case in (each, *each.get("cases", ()))):
        yield from ((name.lower(), source) for name, source in route.get("fields", {}).items())
        if "account" in route:
            yield "account", route["account"]
