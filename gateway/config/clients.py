"""`clients`, and what it means for a proxy to have none."""

from collections.abc import Collection
from ipaddress import ip_address

from gateway.config.model import Client, Config
from gateway.config.nodes import Node
from gateway.config.problems import suggest


def build_clients(section: Node, upstreams: Collection[str]) -> tuple[Client, ...]:
    clients, owners = [], dict[str, str]()
    for name, node in section.items():
        tokens = node.section("token").each()
        for token in tokens:
            if (owner := owners.setdefault(token.meaning, name)) != name:
                token.error(f"`{owner}` has the same token; give each client its own")
        reached = node.section("upstreams").each()
        for each in reached:
            if each.meaning not in upstreams:
                each.error(f"{each.shown} is not an upstream; {suggest(each.meaning, upstreams)}")
        clients.append(
            Client(
                name,
                tuple(token.meaning for token in tokens),
                frozenset(each.meaning for each in reached) if "upstreams" in node else None,
                **node.pick("views"),
            )
        )
    return tuple(clients)


def open_upstreams(config: Config) -> list[str]:
    """Those that anybody on the network can use."""
    if config.clients:
        return []
    return [
        name
        for name, upstream in config.upstreams.items()
        if not all(is_loopback(each.host) for each in (config.listen, upstream.listen) if each)
    ]


def remarks(config: Config) -> list[str]:
    """Worth knowing, but no fault in the file."""
    if names := open_upstreams(config):
        return [
            f"other machines can reach {', '.join(names)}, and there are no `clients`: "
            "anybody who does can use up a limit"
        ]
    return []


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
