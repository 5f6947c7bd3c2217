"""`admin`: the listener, and who may use it."""

from collections.abc import Sequence

from gateway.config.clients import is_loopback
from gateway.config.model import TOKEN_HOLDER, Admin, Client, Tls, User
from gateway.config.nodes import Node


def build_admin(node: Node, tls: Tls | None, clients: Sequence[Client]) -> Admin:
    hosts = tuple(each.meaning.lower() for each in node.section("hosts").each())
    # A token that two hold would give one of them the other's name, and perhaps its rights.
    owners = {token: f"the client `{client.name}`" for client in clients for token in client.tokens}
    if shared := node.get("token"):
        owners[shared.meaning] = f"`{TOKEN_HOLDER}`"
    users = []
    for name, user in node.section("users").items():
        if name == TOKEN_HOLDER:
            user.error("is the audit log's name for whoever gives that token; choose another")
        if (token := user.get("token")) and (role := user.get("role")):
            if (owner := owners.setdefault(token.meaning, f"`{name}`")) != f"`{name}`":
                token.error(f"{owner} has the same token; give each user its own")
            users.append(User(name, role.meaning, token.meaning))
    admin = Admin(hosts=hosts, users=tuple(users), tls=tls, **node.pick("listen", "token"))
    was_reported = "users" in node or ("token" in node and not shared)
    if not (admin.everybody or was_reported or is_loopback(admin.listen.host)):
        node.missing(
            "a listener that other machines can reach needs a `token` or `users`; or listen on 127.0.0.1"
        )
    return admin
