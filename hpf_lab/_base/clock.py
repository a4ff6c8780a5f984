"""Times as they are shown: on the local clock, and always with the zone."""

from datetime import UTC, datetime, timezone


def local_time(timestamp: float) -> datetime:
    """``timestamp``, in s since 1970, on the local clock. Its ``tzname()`` is like ``UTC+01:00``.

    An offset is used because names such as CST are ambiguous, and Windows translates them.
    """
    local = datetime.fromtimestamp(timestamp, UTC).astimezone()
    offset = local.utcoffset()
    return local.replace(tzinfo=timezone(offset) if offset else UTC)


def time_text(timestamp: float | None) -> str:
    """As in ``2026-03-01 14:05:09 UTC+01:00``. Empty if the time is not known."""
    return f"{local_time(timestamp):%Y-%m-%d %H:%M:%S %Z}" if timestamp else ""
