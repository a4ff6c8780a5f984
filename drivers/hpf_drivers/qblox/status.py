"""What the Cluster and its sequencers report of themselves."""

from collections.abc import Iterable
from typing import Any

from ..preflight import Finding

_BUSY = ("ARMED", "RUNNING", "Q1_STOPPED")
_CLIPPED = "ACQ_INTEGRATOR_OUT_OF_RANGE"
# No result uses the scope, which records whenever a sequencer acquires.
_HARMLESS = "ACQ_SCOPE_"


def is_busy(sequencer: Any) -> bool:
    """Ask whether ``sequencer`` is armed or running."""
    return sequencer.get_sequencer_status().state.name in _BUSY


def flags_of(status: Any) -> tuple[bool, list[str]]:
    """Sort the warnings and errors of a sequencer.

    Args:
        status: The vendor's ``SequencerStatus``.

    Returns:
        Whether the input went out of range, and the names of all other flags that spoil a result.
    """
    names = {flag.name for flag in (*status.warn_flags, *status.err_flags)}
    clipped = any(name.startswith(_CLIPPED) for name in names)
    return clipped, sorted(name for name in names if not name.startswith((_CLIPPED, _HARMLESS)))


def system_finding(cluster: Any) -> Finding:
    """Ask ``cluster`` for its status, which covers its clocks' locks and its temperature."""
    status = cluster.get_system_status()
    flags = [flag.name for flag in status.flags] + [
        f"{flag.name} in slot {slot}"
        for slot, in_slot in enumerate(status.slot_flags, 1)
        for flag in in_slot
    ]
    state = status.status.name
    found = f"{state} ({', '.join(flags)})" if flags else state
    item = f"{cluster.name} status"
    if state == "RESOLVED":
        return Finding(item, found, "warning", "The fault has passed, but look for its cause")
    return Finding.judged(item, found, state == "OKAY", "Mend it, or wait for the Cluster to start")


def sync_finding(cluster: Any, others: Iterable[Any]) -> Finding:
    """Look for sequencers that ours would wait for at the start.

    Args:
        others: The sequencers of the modules that the station does not use.

    Returns:
        A fault if one of them is synchronised and in use, and a warning if it is idle.
    """
    item = f"{cluster.name} other modules"
    synchronised = [sequencer for sequencer in others if sequencer.sync_en()]
    busy = [sequencer.full_name for sequencer in synchronised if is_busy(sequencer)]
    if busy:
        remedy = "The Cluster has one sync line: stop that work first"
        return Finding(item, f"{', '.join(busy)} in use with sync_en", "fault", remedy)
    names = ", ".join(sequencer.full_name for sequencer in synchronised)
    found = f"sync_en on {names}" if names else "none is synchronised"
    return Finding.judged(item, found, not names, "A run switches it off", "warning")
