"""The order of the steps that calibrate the half-parity measurement."""

from collections.abc import Iterator

from hpf_drivers import Rig

from .....results.catalogue import Figures
from .....results.settings import Settings
from ...step import Experiment
from .dephasing import Dephasing, LinkDephasing
from .scale import Scale
from .traces import Traces


def steps(settings: Settings, known: Figures, rig: Rig) -> Iterator[Experiment]:
    """The steps that measure the signal, k, η and the Stark shifts. Arguments as `order.steps`."""
    yield Traces("traces", settings, known)
    yield Scale("signal scale", settings, known)
    yield Dephasing(settings, known, first=True)
    yield Dephasing(settings, known, first=False)
    yield LinkDephasing("link dephasing", settings, known)
