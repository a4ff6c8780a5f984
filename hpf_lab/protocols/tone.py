"""Tones that go on and off, as curves."""

from collections.abc import Iterable

from hpf_drivers import Curve

# A curve's times must rise, so an edge takes this share of its time: far below one sample.
_EDGE = 1e-13


def switched_tone(spans: Iterable[tuple[float, float, float]]) -> Curve:
    """A tone that is steady within some spans, and off outside them.

    Args:
        spans: The start and the stop of each in s, and the tone's power there in units of the
            calibrated tone's. They are in order, and may touch or be empty.

    Returns:
        The curve for `FeedbackTable.strength`.
    """
    corners: list[tuple[float, float]] = []
    for start, stop, strength in spans:
        if stop <= start:
            continue
        if corners:
            end = corners[-1][0]
            if start > end * (1 + 1e-9):
                corners += [(end * (1 + _EDGE), 0.0), (start * (1 - _EDGE), 0.0)]
            else:
                start = end * (1 + _EDGE)
        corners += [(start, strength), (stop, strength)]
    return Curve(*zip(*corners, strict=True))
