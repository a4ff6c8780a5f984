"""Write calibrated-figures.md from the catalogue of figures."""

import re
from pathlib import Path
from typing import get_args

from hpf_lab.results.catalogue import CATALOGUE, Topic

HEAD = """\
# Calibrated figures

Every figure that a [calibration](calibration.md) can hold. `qN` is `q1` or `q2`. Values are SI, and
a frequency in Hz has no factor of 2π. A figure that a station does not call for is absent.

`calibration["k"]` is a `Figure`: its `value`, `error` and `unit`, its `origin` (`measured`,
`derived`, `given` or `guessed`), and the `step` and `timestamp` of its measurement. A lifetime that
is too long to see is null in JSON, and counts as infinite.
"""

lines = [HEAD]
for topic in get_args(Topic):
    lines += [f"## {topic}", "", "| Figure | Unit | Meaning |", "|---|---|---|"]
    named = {re.sub("^q[12]_", "qN_", x): y for x, y in CATALOGUE.items() if y.topic == topic}
    for name, figure in named.items():
        meaning = figure.meaning.replace("|", r"\|")
        lines.append(f"| `{name}` | {figure.unit} | {meaning} |")
    lines.append("")
Path(__file__).with_name("calibrated-figures.md").write_text("\n".join(lines), encoding="utf-8")
