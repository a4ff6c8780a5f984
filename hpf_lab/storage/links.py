"""Giving the runs that stored metadata speaks of their ids in the database at hand.

Only a GUID survives when runs are copied. An id that was stored beside one is that of the database
in which the run was taken, and may belong to a stranger here.
"""

import json
import re
from collections.abc import Callable, Mapping
from typing import Any

from .._base.identity import run_name

IdOf = Callable[[str], int | None]


def relinked(metadata: Mapping[str, Any], id_of: IdOf) -> dict[str, Any]:
    """A run's ``metadata``, with each id replaced by what ``id_of`` gives for its GUID."""
    found = dict(metadata)
    for tag, text in metadata.items():
        if not (isinstance(text, str) and text.startswith(("{", "[")) and '"run_id"' in text):
            continue
        data, changed = _with_local_ids(text, id_of)
        if changed:
            found[tag] = json.dumps(data)
        if tag == "calibration" and "record" in found:
            # The record's caveats name the calibration in words.
            name = f"calibration of {run_name(data['run_id'], data.get('guid'))}"
            found["record"] = re.sub(r"calibration of run [\w-]+", name, found["record"])
    if "source" in found and "summary" in found:
        source = found["source"]
        found["summary"] = relinked_summary(found["summary"], id_of(source), source)
    return found


def _with_local_ids(text: str, id_of: IdOf) -> tuple[Any, bool]:
    """The JSON ``text`` as data, and whether any of its ids was wrong."""
    changed = False

    def localised(fields: dict[str, Any]) -> dict[str, Any]:
        nonlocal changed
        if "run_id" in fields and "guid" in fields:
            run_id = id_of(fields["guid"]) if fields["guid"] else None
            changed |= run_id != fields["run_id"]
            fields["run_id"] = run_id
        return fields

    return json.loads(text, object_hook=localised), changed


def relinked_summary(summary: str, source_id: int | None, source: str) -> str:
    """The summary of an analysis or of raw records, which opens by naming the run ``source``."""
    return re.sub(r"^of run [\w-]+", f"of {run_name(source_id, source)}", summary)
