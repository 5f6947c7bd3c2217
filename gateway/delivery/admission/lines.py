"""Following what the provider says of its lines: the limits that it has set, and the lines that it has closed."""

from collections.abc import Iterator

from msgspec.structs import replace

from gateway.clock import NEVER
from gateway.config.model import Action
from gateway.delivery.progress import Progress
from gateway.journal import lines
from gateway.journal.lines import View
from gateway.policy.blocks import Block
from gateway.policy.checks import Check
from gateway.policy.subject import Subject


def with_limits(view: View, checks: list[Check], now: int) -> Iterator[Check]:
    for check in checks:
        if check.prefix in view.limits:
            charge = replace(
                check.charge, max=view.maximum(check.policy, check.prefix, check.charge.max, now)
            )
            check = replace(check, charge=charge, asked=charge)
        yield check


def closed(
    view: View, progress: Progress, subject: Subject, checks: list[Check], now: int
) -> Iterator[Block]:
    """A new contact is deferred if the plan's limits on contacts would defer it, and otherwise refused."""
    upstream, line = progress.job.upstream, subject.fields["line"]
    if progress.job.call.operation != "send" or (state := view.state(line, now)) not in lines.CLOSED:
        return
    assert upstream.lines
    last = (max(t.contact.heard.get(line, 0), t.contact.told.get(line, 0)) for t in subject.targets)
    if all(now - each < upstream.lines.new_after for each in last):
        return
    actions = (
        c.action for c in checks if c.unit == "contacts" and c.policy.from_plan and not c.policy.shadow
    )
    action = next((each for each in actions if each.kind == "defer"), Action("reject"))
    # Nobody knows when it will open. One that waits is woken then, or else when this is no longer known.
    until = NEVER if action.kind == "reject" and progress.may_refuse else view.stale_at
    reason = f"the provider says that the line {line} is {state}, so it takes no new contacts"
    yield Block(lines.policy_name(upstream.name), action, until, lines.queue_key(upstream.name, line), reason)
