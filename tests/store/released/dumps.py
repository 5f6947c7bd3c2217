"""A store as text, and back. This knows SQLite and Valkey, and nothing of what the gateway keeps in them."""

import json
from base64 import b64decode, b64encode
from contextlib import closing

import apsw


def dump_sqlite(path):
    with closing(apsw.Connection(str(path))) as db:
        lines = [f"PRAGMA {name} = {db.pragma(name)}" for name in ("application_id", "user_version")]
        schema = db.execute("SELECT type, name, sql FROM sqlite_master WHERE sql NOT NULL").fetchall()
        for kind, name, statement in schema:
            lines.append(statement)
            for row in db.execute(f"SELECT * FROM {name}") if kind == "table" else ():
                lines.append(f"INSERT INTO {name} VALUES ({', '.join(map(apsw.format_sql_value, row))})")
    return "".join(f"{line};\n" for line in lines)


def restore_sqlite(text, path):
    with closing(apsw.Connection(str(path))) as db:
        db.pragma("journal_mode", "WAL")
        db.execute(f"BEGIN; {text} COMMIT")


def dump_valkey(server, namespace):
    """A line for each key: its name, the milliseconds it has left, and a string or a sorted set, in base64."""
    lines, prefix = [], f"{{{namespace}}}"
    with server.client() as client:
        for key in sorted(client.keys(f"{prefix}*")):
            if client.type(key) == b"zset":
                value = {
                    b64encode(m).decode(): int(score)
                    for m, score in client.zrange(key, 0, -1, withscores=True)
                }
            else:
                value = b64encode(client.get(key)).decode()
            lines.append(json.dumps([key.decode().removeprefix(prefix), client.pttl(key), value]))
    return "".join(f"{line}\n" for line in lines)


def restore_valkey(text, server, namespace):
    with server.client() as client, client.pipeline() as pipeline:
        for name, life, value in map(json.loads, text.splitlines()):
            key = f"{{{namespace}}}{name}"
            if isinstance(value, dict):
                pipeline.zadd(key, {b64decode(member): score for member, score in value.items()})
            else:
                pipeline.set(key, b64decode(value))
            if life > 0:
                pipeline.pexpire(key, life)
        pipeline.execute()
