"""The delivery log as CSV."""

import csv
import io
import re
from collections.abc import Iterable

from gateway.admin import views
from gateway.message.record import Message

COLUMNS = (
    *("id", "created_at", "updated_at", "status", "upstream", "operation", "channel", "class", "campaign"),
    *("recipients", "recipient_count", "attempts", "policy", "reason", "due_at", "deadline"),
    *("count", "last_refused_at", "client", "receipt", "receipt_reason"),
)
# Without the byte-order mark, Excel reads UTF-8 as something else.
HEADER = ("\ufeff" + ",".join(COLUMNS) + "\r\n").encode()

# Where a cell starts, or would in a spreadsheet that splits on semicolons or tabs.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def rows(messages: Iterable[Message]) -> bytes:
    text = io.StringIO()
    summaries = map(views.summary, messages)
    csv.writer(text).writerows([_cell(summary[column]) for column in COLUMNS] for summary in summaries)
    return text.getvalue().encode()


def _cell(value: object) -> str:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    text = " ".join(value) if isinstance(value, list) else "" if value is None else str(value)
    return _FORMULA.sub(r"\1'", text)
