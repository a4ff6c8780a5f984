"""A run's GUID, which names it in every database and holds the time at which it was made."""

import secrets
import time

import qcodes

_UNSET_SAMPLE = (0, 0xAAAAAAAA)


def new_guid() -> str:
    """A GUID in QCoDeS' form. Its own function would draw from the user's ``random``."""
    parts = qcodes.config.GUID_components
    sample = 1 + secrets.randbelow(2**32 - 1) if parts.sample in _UNSET_SAMPLE else parts.sample
    place = f"{parts.location:02x}{parts.work_station:06x}"
    milliseconds = f"{round(time.time() * 1000):016x}"
    return f"{sample:08x}-{place[:4]}-{place[4:]}-{milliseconds[:4]}-{milliseconds[4:]}"


def time_in(guid: str) -> float:
    """When ``guid`` was made, in s since 1970."""
    return int(guid.replace("-", "")[16:], 16) / 1000


def started_at(guid: str, timestamp: float | None) -> float:
    """When one of our runs began. Copying or recovering it may have given it a later timestamp."""
    return min(time_in(guid), timestamp or time_in(guid))
