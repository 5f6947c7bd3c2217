"""The ways into the gateway: prefixes, host names and ports. Each must lead to one place."""

from collections.abc import Sequence

from gateway.config.model import Config, Listen
from gateway.config.nodes import Node
from gateway.config.upstreams import Built


def check_entrances(config: Config, root: Node, upstreams: Sequence[Built]) -> None:
    _check_prefixes(upstreams)
    _check_hosts(config, upstreams)
    _check_ports(config, root, upstreams)


def _check_prefixes(upstreams: Sequence[Built]) -> None:
    owners: dict[str, str] = {}
    for built in upstreams:
        name, prefix = built.upstream.name, built.upstream.prefix
        if (owner := owners.setdefault(prefix, name)) != name:
            hint = "choose another" if prefix else "give this one `hosts` or `listen` instead"
            built.node.section("prefix").error(f"`{owner}` already has {prefix or '/'}; {hint}")


def _check_hosts(config: Config, upstreams: Sequence[Built]) -> None:
    owners: dict[str, str] = {}
    for built in upstreams:
        for node in built.node.section("hosts").each():
            if (owner := owners.setdefault(node.meaning, built.upstream.name)) != built.upstream.name:
                node.error(f"`{owner}` already has {node.shown}; choose another")
            elif node.meaning == config.listen.host and len(upstreams) > 1:
                node.error("is the gateway's own address, so it would take the other upstreams' requests too")


def _check_ports(config: Config, root: Node, upstreams: Sequence[Built]) -> None:
    if _overlap(config.listen, config.admin.listen):
        clash = root.section("admin").get("listen") or root.section("listen")
        clash.error(f"the proxy and the admin listener both use port {config.listen.port}; change one")
    taken = {"the proxy": config.listen, "the admin listener": config.admin.listen}
    for built in upstreams:
        if own := built.upstream.listen:
            if owner := next((name for name, other in taken.items() if _overlap(own, other)), None):
                built.node.section("listen").error(f"{owner} already uses port {own.port}; choose another")
            taken[f"`{built.upstream.name}`"] = own


def _overlap(one: Listen, other: Listen) -> bool:
    return 0 != one.port == other.port and (one.host == other.host or "0.0.0.0" in (one.host, other.host))
