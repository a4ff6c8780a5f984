"""The order of the steps that calibrate the analog loop."""

from collections.abc import Iterator

from hpf_drivers import Rig

from .....results.catalogue import Figures
from .....results.figure import QUBITS
from .....results.settings import Settings
from ...step import Experiment
from .loop import LoopResponse, LoopStrength
from .offset import GateOffset, LoopOffset


def loop_steps(settings: Settings, known: Figures, rig: Rig) -> Iterator[Experiment]:
    """The steps that measure the analog loop. Arguments as `order.steps`."""
    for qubit in QUBITS:
        yield LoopOffset(qubit, settings, known, again=False)
        yield LoopOffset(qubit, settings, known, again=True)
        yield LoopStrength(qubit, settings, known)
    yield LoopResponse(settings, known, first=True)
    yield LoopResponse(settings, known, first=False)
    yield GateOffset("gate offset", settings, known)
