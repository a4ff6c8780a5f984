"""A calibration's figures in the order in which a physicist reads them."""

import textwrap
from collections.abc import Mapping
from typing import get_args

from .catalogue import CATALOGUE, Topic
from .figure import Figure

Grouped = dict[str, dict[str, Figure | None]]


def by_topic(figures: Mapping[str, Figure | None], headline: bool) -> Grouped:
    """Those of ``figures`` that are ``headline`` figures, or the others, under their topics."""
    groups: Grouped = {topic: {} for topic in get_args(Topic)}
    for name, line in CATALOGUE.items():
        if name in figures and line.headline == headline:
            groups[line.topic][name] = figures[name]
    if not headline:
        groups["Your own"] = {name: x for name, x in figures.items() if name not in CATALOGUE}
    return {topic: group for topic, group in groups.items() if group}


def figure_text(figure: Figure | None, doubtful: Mapping[str, object]) -> str:
    """``figure``, and what sets it apart: that it was not measured, or by a ``doubtful`` step."""
    if figure is None:
        return "too long to see"
    if figure.origin in ("given", "guessed"):
        return f"{figure} ({figure.origin})"
    return f"{figure} (doubtful)" if figure.step in doubtful else str(figure)


def headline_lines(
    figures: Mapping[str, Figure | None], doubtful: Mapping[str, object]
) -> list[str]:
    """A line for each headline figure."""
    return [
        f"  {'' if place else topic:<13}{name:<21}{figure_text(figure, doubtful)}"
        for topic, group in by_topic(figures, headline=True).items()
        for place, (name, figure) in enumerate(group.items())
    ]


def other_lines(figures: Mapping[str, Figure | None], doubtful: Mapping[str, object]) -> list[str]:
    """A paragraph for each topic, with the figures that are no headline."""
    lines, glue = [], "\N{NO-BREAK SPACE}"
    for topic, group in by_topic(figures, headline=False).items():
        items = (
            f"{name} {figure_text(x, doubtful)}".replace(" ", glue) for name, x in group.items()
        )
        lines += textwrap.wrap(
            ", ".join(items),
            100,
            initial_indent=f"  {topic:<13}",
            subsequent_indent=" " * 15,
            break_on_hyphens=False,
            break_long_words=False,
        )
    return [line.replace(glue, " ") for line in lines]
