"""Filters that name users: by a tag that holds a user's id, or by the `email` filter of the device API."""

from collections.abc import Collection, Mapping
from typing import Any

from gateway.providers.bodies import REMOVE, lenient_text

FIELDS = ("filters", "tags")  # `tags` is the forerunner of `filters`

Clause = list[dict[str, Any]]  # conditions that must all hold


def users(body: Mapping[str, Any], user_tags: Collection[str]) -> list[str]:
    """The only users whom the filters can match. Empty if they can match anybody else."""
    found = [
        _user(clause, user_tags) for field in FIELDS if body.get(field) for clause in _clauses(body[field])
    ]
    return found if all(found) else []


def trimmed(body: Mapping[str, Any], keep: Collection[str], user_tags: Collection[str]) -> dict[str, object]:
    """The changes to filters that name users which leave only `keep`."""
    changes: dict[str, object] = {}
    for field in filter(body.get, FIELDS):
        clauses = _clauses(body[field])
        kept = [clause for clause in clauses if _user(clause, user_tags) in keep]
        if kept != clauses:
            changes[field] = [row for clause in kept for row in ({"operator": "OR"}, *clause)][1:] or REMOVE
    return changes


def _clauses(rows: object) -> list[Clause]:
    """AND binds tighter than OR. Rows in any other shape give one empty clause, which matches everybody."""
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        return [[]]
    clauses: list[Clause] = [[]]
    for row in rows:
        if row.get("operator") in (None, "AND"):
            clauses[-1].append(row)
        elif row["operator"] == "OR" and not (row.get("field") or row.get("key")):
            clauses.append([])
        else:
            return [[]]
    return clauses


def _user(clause: Clause, user_tags: Collection[str]) -> str:
    for row in clause:
        field, value = row.get("field", "tag"), lenient_text(row, "value")
        if field == "tag" and value and row.get("relation") == "=" and lenient_text(row, "key") in user_tags:
            return f"external_id:{value}"
        # Not the bare address: an unsubscribe from email says nothing of that user's devices.
        if field == "email" and "@" in value and row.get("relation", "=") == "=":
            return f"email:{value.lower()}"
    return ""
