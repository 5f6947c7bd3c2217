"""How one file is to be read: which kind it is, which of its columns count, and what is in doubt."""

import shlex
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

from gateway.imports import columns, conversations, subscriptions
from gateway.imports.conversations import Assumptions, Conversations
from gateway.imports.survey import survey
from gateway.imports.table import BadFile, Table
from gateway.providers.facts import Fact
from gateway.providers.onesignal.export import is_export


@dataclass(frozen=True)
class Reading:
    facts: Callable[[Mapping[str, str]], list[Fact]]  # of a row; raises ValueError
    used: dict[str, str]  # heading -> role
    ignored: list[str]
    doubts: dict[str, str]  # heading -> why it may hold opt-outs that are not loaded
    settled_order: str | None  # of days and months, where the file's own dates decided it


def is_header(names: Collection[str], *, all_opted_out: bool) -> bool:
    return is_export(names) or conversations.is_header(names, all_opted_out=all_opted_out)


def decide(table: Table, upstream: str, assume: Assumptions) -> Reading:
    """It may read the table to its end. Raises BadFile."""
    if is_subscriptions := is_export(table.columns):
        if assume.provider != "onesignal":
            raise BadFile(f"it is OneSignal's subscription export, and {upstream} is {assume.provider}")
        if assume.all_opted_out:
            raise BadFile("OneSignal's export says who is subscribed, so leave out --opted-out")
        roles, statuses = subscriptions.roles(table.columns), []
        knows_consent, dated = "subscribed" in roles, subscriptions.DATED
    else:
        reader = Conversations(table.columns, assume)
        roles, statuses, knows_consent = reader.roles, reader.loose_statuses, reader.knows_consent
        dated = columns.DATED

    role_of = {name: role for role, names in roles.items() for name in names}
    found = survey(
        table,
        dated=[name for name, role in role_of.items() if role in dated],
        unread=[
            name
            for name in table.columns
            if not (name in role_of or name.endswith(columns.cast("", columns.IGNORE)))
            and not (knows_consent and columns.is_detail(name))
        ],
        statuses=statuses,
        keywords=assume.keywords,
        all_opted_out=assume.all_opted_out,
    )
    heading = dict(zip(table.columns, table.headings, strict=True))
    if assume.all_opted_out and found.doubts:  # a wrong opt-out is not mended by loading the file again
        name, why = next(iter(found.doubts.items()))
        raise BadFile(
            f"the column {heading[name]} may say that some have not opted out: {why}. "
            f"Give --column {shlex.quote(heading[name])}=ROLE, with opted_out, subscribed or ignore"
        )
    dates = replace(assume.dates, order=assume.dates.order or found.order)
    return Reading(
        facts=subscriptions.Subscriptions(assume.region, dates).facts
        if is_subscriptions
        else Conversations(table.columns, replace(assume, dates=dates)).facts,
        used={heading[name]: role_of[name] for name in table.columns if name in role_of},
        ignored=[heading[name] for name in table.columns if name not in role_of],
        doubts={heading[name]: why for name, why in found.doubts.items()},
        settled_order=None if assume.dates.order else found.order,
    )
