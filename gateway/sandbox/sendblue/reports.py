"""What Sendblue says of an account's lines, in the shapes of its SDK's types."""

from collections.abc import Mapping
from datetime import datetime, time, timedelta

from gateway.sandbox.sendblue.line import NEW_YORK, Line, Settings, quota_day
from gateway.sandbox.wire import Json, iso


def usage(settings: Settings, lines: Mapping[str, Line], now: float) -> Json:
    rows = [_snapshot(settings, phone, line, now) for phone, line in lines.items()]
    return {
        "status": "OK",
        "enabled": settings.reports_usage,
        "lines": rows if settings.reports_usage else [],
    }


def state(settings: Settings, lines: Mapping[str, Line], now: float) -> Json:
    rows = [
        {
            "sendblue_number": phone,
            "worker_id": f"worker-{phone[-4:]}",
            "assignment": "shared" if settings.plan == "free" else "assigned",
            "status": settings.line_status.get(phone, "ONLINE"),
            "degraded_since": None,
            "effective_until": None,
            "status_changed_at": None,
        }
        for phone in lines
    ]
    return {"status": "OK", "snapshot_at": iso(now), "data": rows}


def _snapshot(settings: Settings, phone: str, line: Line, now: float) -> Json:
    row: Json = {"phone": phone, "sampledAt": iso(now), "availableAt": None, "newContactLookbackDays": 30}
    if settings.plan != "blue-ocean":
        blank = dict.fromkeys(("limit", "used", "remaining", "nextSlotAt"))
        return row | {"state": "not_applicable", "hourly": blank, "daily": blank | {"resetsAt": None}}
    reset = datetime.combine(quota_day(now) + timedelta(days=1), time(3), NEW_YORK).timestamp()
    hourly = _window(line.hourly_limit, line.new_this_hour.total(now), now + line.new_this_hour.wait(now, 1))
    daily = _window(line.daily_limit, line.new_today(now), reset) | {"resetsAt": iso(reset)}
    if not line.daily_limit:
        row["state"] = "paused"
    elif full := [each["nextSlotAt"] or "" for each in (hourly, daily) if not each["remaining"]]:
        row |= {"state": "limited", "availableAt": max(full) or None}
    return {"state": "available"} | row | {"hourly": hourly, "daily": daily}


def _window(limit: int, used: int, next_slot: float) -> Json:
    slot = iso(next_slot) if used else None
    return {"limit": limit, "used": used, "remaining": max(0, limit - used), "nextSlotAt": slot}
