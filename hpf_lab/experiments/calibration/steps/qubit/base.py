"""What the steps on one qubit share. None needs the readout's phase, sign or balance."""

from collections.abc import Iterable, Iterator

import numpy as np

from ....._base.errors import CalibrationError
from .....model.operators import Complexes, Floats
from .....results.catalogue import Figures, QubitFigures
from .....results.figure import QUBITS, Figure
from .....results.settings import Settings
from ....shots.qubit_pulse import offset_of, peak_volts
from ....shots.shot import FLIP, Z_TO_X, Shot
from ...step import Cause, Columns, Experiment

_SHORTEST_PROBE = 40e-9
_OUT_OF_REACH = 62e6
"""Further than a qubit is looked for from its guess."""


def along_the_swing(points: Complexes, errors: Complexes) -> tuple[Floats, Floats]:
    """The signal along the line in the IQ plane on which it moves.

    While only one qubit is driven the mean signal is linear in its <z>, wherever the four basis
    states lie.

    Args:
        points: Mean I + iQ, of any shape.
        errors: Their errors, as ``error_i + 1j * error_q``.

    Returns:
        Volts about the mean, of unknown sign, and their errors.
    """
    points = points - points.mean()
    direction = np.exp(0.5j * np.angle(np.sum(points**2)))
    # Each quadrature has the amplifier's noise plus its share of the projection noise.
    amplifier = min(errors.real.min(), errors.imag.min())
    return (points / direction).real, np.sqrt(abs(errors) ** 2 - amplifier**2)


class QubitStep(Experiment):
    """A step that drives one qubit, and takes the readout's scale from its own data.

    Args:
        qubit: ``q1`` or ``q2``.
        title: The rest of the step's name.
        settings: The station's settings.
        known: The figures so far.
    """

    # A warm qubit only lowers the contrast, which each of these fits leaves free.
    heralded = False

    def __init__(self, qubit: str, title: str, settings: Settings, known: Figures) -> None:
        super().__init__(f"{qubit} {title}", settings, known)
        self.qubit = qubit

    @property
    def own(self) -> QubitFigures:
        """This qubit's figures."""
        return self.known.of(self.qubit)

    @property
    def pi_area(self) -> float:
        """Of a π pulse on x, in V s."""
        return self.own.pi_amplitude.value * self.settings.pulse_length

    @property
    def probe_length(self) -> float:
        """Of the pulse that looks for the qubit. The first steps scale their frequencies by it."""
        return max(self.settings.on_grid(_SHORTEST_PROBE), self.settings.pulse_length)

    def parked(self, by: float) -> dict[str, float]:
        """The tuning that moves this qubit's carrier ``by`` so many Hz.

        The other qubit's carrier is moved away too until its mixer is nulled, since its leakage
        would turn that qubit by more the longer a shot lasts.
        """
        shifts = {self.qubit: by}
        for other in set(QUBITS) - {self.qubit}:
            if not self.known.of(other).offset_x.is_known:
                shifts[other] = _OUT_OF_REACH
        return {
            f"{qubit}_frequency_shift": self.known.of(qubit).frequency_shift.value + shift
            for qubit, shift in shifts.items()
        }

    def drive(self, shot: Shot, duration: float, volts: complex | Complexes) -> Shot:
        """``shot``, after ``volts`` (x + iy) on this qubit for ``duration``."""
        samples = np.asarray(volts)
        channels = {f"{self.qubit}_x": samples.real, f"{self.qubit}_y": samples.imag}
        return shot.hold(duration, **channels)

    def signals(self, data: Columns, traces: Iterable[str]) -> tuple[Floats, Floats]:
        """`along_the_swing` of ``traces`` in ``data``, a row for each."""
        points, errors = zip(*(self.signal(data, trace) for trace in traces), strict=True)
        return along_the_swing(np.array(points), np.array(errors))

    def differences(self, data: Columns, pairs: Iterable[tuple[str, str]]) -> tuple[Floats, Floats]:
        """For each of ``pairs`` of traces in ``data``, the first less the second, and its error.

        The unit is the nominal flip of one qubit. The first difference starts positive.
        """
        signals, errors = self.signals(data, [trace for pair in pairs for trace in pair])
        differences = signals[::2] - signals[1::2]
        # On an arc, a flip moves the signal further than its part along I.
        size = self.known.get("readout_flip", self.known.readout_gain).value
        flip = np.copysign(size, differences[0, 0])
        return differences / flip, np.hypot(errors[::2], errors[1::2]) / abs(flip)

    def coherent_for(self, decay_times: float, at_most: float) -> float:
        """So many ``decay_times`` of T2, but ``at_most`` that share of the longest wait, in s."""
        rate = self.own.decay_rate.value + self.own.slow_dephasing_rate.value
        return 1 / max(rate / decay_times, 1 / (at_most * self.settings.longest_wait))

    def peak(self, figures: dict[str, Figure]) -> float:
        """The most volts that a tomography pulse takes, once ``figures`` are known too."""
        known = self.known | figures
        return max(peak_volts(self.settings, known, self.qubit, turn) for turn in (FLIP, Z_TO_X))

    def require_headroom(self, figures: dict[str, Figure]) -> None:
        """Refuse ``figures`` whose pulses the drive could not play."""
        if (peak := self.peak(figures)) > self.settings.drive_limit:
            raise CalibrationError(
                f"a {self.settings.pulse_shape} pi pulse needs {peak:.3g} V, above the drive's "
                f"limit of {self.settings.drive_limit:g} V. Raise setup.pulse_length"
            )

    def saturation(self) -> Iterator[Cause]:
        """Why a qubit that showed while its carrier was parked may have faded since."""
        leakage = abs(offset_of(self.known, self.qubit))
        noise = self.own.offset_x
        if leakage > 5 * noise.error and not self.settings.sets_offsets:
            yield Cause(
                f"The {self.qubit} mixer leaks {leakage * 1e3:.2g} mV, which drives the qubit "
                "between shots, and {awg} cannot hold a steady offset",
                "Null the mixer by hand",
            )
