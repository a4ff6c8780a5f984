"""Choosing a stored calibration, and judging whether it still fits the station."""

import math
import time
import warnings
from collections.abc import Mapping

from hpf_drivers import InputError

from ..._base.errors import HpfWarning
from ...results.calibration import Calibration
from ...results.figure import QUBITS, Figure
from ...station.bench import Bench
from ...storage.calibrations import load_calibration
from ...storage.files.text import PathLike
from ..shots.loop_offsets import y_volts_per_rate

DEFAULT_SAMPLE = "unnamed"
# No scaling law is trusted for these: mixers and amplifiers compress, and an offset or a Stark
# phase that is a few percent off biases F with nothing to show for it.
_BINDING_SETTINGS = ("pulse_length", "pulse_shape", "readout_amplitude", "target_k")
_NOTABLE_SETTINGS = ("sample_rate", "reset_time")


def named_sample(sample: str | None) -> str | None:
    """``sample``, or None if the user gave it no name."""
    return None if sample == DEFAULT_SAMPLE else sample


def other_sample(first: str | None, second: str | None) -> bool:
    """Whether ``first`` and ``second`` are both named, and differ."""
    return len({first, second} - {DEFAULT_SAMPLE, None}) > 1


def require_real_on_hardware(what: str, simulated: bool, bench: Bench) -> None:
    """Refuse ``what``, if it is ``simulated``, on a ``bench`` of real instruments."""
    if simulated and not bench.simulated:
        raise InputError(
            f"{what} is of a simulated device, and this station is real. Calibrate it, into a "
            "database of its own"
        )


def changed_instruments(fingerprint: Mapping[str, str], bench: Bench) -> list[str]:
    """The instruments of ``bench`` whose settings are not those behind ``fingerprint``."""
    return sorted({name for name, _ in fingerprint.items() ^ bench.fingerprint().items()})


def _changed_settings(calibration: Calibration, bench: Bench, names: tuple[str, ...]) -> list[str]:
    def same(then: object, now: object) -> bool:
        if isinstance(then, float) and isinstance(now, float):
            return math.isclose(then, now, rel_tol=1e-9)
        return then == now

    then, now = dict(calibration.settings), dict(bench.settings)
    return [name for name in names if not same(then[name], now[name])]


def _from_version_1(calibration: Calibration, bench: Bench) -> Calibration:
    """Version 1 knew square pulses alone, so ``bench`` plays those, and one offset in the loop."""
    bench.settings = bench.settings.model_copy(update={"pulse_shape": "square"})
    figures = calibration.known
    for qubit in QUBITS if calibration.has_loop and "q1_gate_cancel" not in figures else ():
        # The digitizer's offset lies ahead of the gate. Only a simulated one leaked past it.
        per_rate = y_volts_per_rate(calibration.settings, figures, qubit)
        gated = figures["signal_offset"].value * figures[f"{qubit}_loop_gain"].value * per_rate
        figures[f"{qubit}_gate_cancel"] = Figure(value=gated, unit="V/V")
        if calibration.simulated:
            figures[f"{qubit}_gate_cancel"] = figures[f"{qubit}_offset_cancel"]
            figures[f"{qubit}_offset_cancel"] = Figure(value=0.0, unit="V/V")
    return calibration.model_copy(update={"figures": figures})


def usable_calibration(
    bench: Bench, calibration: Calibration | int | str, db: PathLike, sample: str, with_loop: bool
) -> Calibration:
    """Load a calibration if need be, and refuse it if its figures cannot hold on this station.

    Args:
        bench: The station as it is now.
        calibration: Itself, its run, or ``"latest"``.
        db: The database that holds that run.
        sample: Whose calibration ``"latest"`` prefers.
        with_loop: Whether ``"latest"`` prefers one that measured the analog loop.

    Returns:
        The calibration, which from here on judges its caveats by the present settings.
    """
    if not isinstance(calibration, Calibration):
        calibration = load_calibration(
            calibration, db, with_loop=with_loop, sample=named_sample(sample)
        )
    name = f"the calibration of run {calibration.run_id}"
    require_real_on_hardware(name, calibration.simulated, bench)
    if not calibration.readout.levels:
        calibration = _from_version_1(calibration, bench)
    # An amplitude that calibration found replaces the setting, which was then only a guess.
    tone = () if "measurement_amplitude" in calibration.figures else ("measurement_amplitude",)
    if changed := _changed_settings(calibration, bench, (*_BINDING_SETTINGS, *tone)):
        then, now = dict(calibration.settings), dict(bench.settings)
        values = " and ".join(f"setup.{x} = {then[x]} (now {now[x]})" for x in changed)
        raise InputError(
            f"{name} was taken with {values}, so its figures do not hold. Set that back, or "
            "calibrate again"
        )
    present = None if bench.settings == calibration.settings else bench.settings
    return calibration.model_copy(update={"reused_with": present})


def reused_calibration(
    bench: Bench,
    feedback: bool,
    calibration: Calibration | int | str | None,
    db: PathLike,
    sample: str,
) -> Calibration | None:
    """`usable_calibration` for a run with ``feedback`` or without, with a warning of each doubt."""
    if calibration is None:
        return None
    needs_loop = feedback and bench.rig.controller.limits.has_analog_loop
    calibration = usable_calibration(bench, calibration, db, sample, needs_loop)
    if needs_loop and not calibration.has_loop:
        raise InputError(
            f"the calibration of run {calibration.run_id} left out the loop, which feedback "
            "needs. Calibrate again"
        )
    for caveat in (*calibration.caveats, *mismatches(calibration, bench, sample)):
        warnings.warn(caveat, HpfWarning, stacklevel=3)
    return calibration


def mismatches(calibration: Calibration, bench: Bench, sample: str) -> list[str]:
    """A sentence for each way in which ``calibration`` may not hold for ``sample`` on ``bench``."""
    age, problems = time.time() - calibration.timestamp, []
    if other_sample(sample, calibration.sample):
        problems.append(f"is of the sample {calibration.sample!r}")
    if age > bench.setup.calibration_lifetime():
        problems.append(f"is {age / 3600:.1f} hours old (calibrate --refresh renews it)")
    changed = _changed_settings(calibration, bench, _NOTABLE_SETTINGS)
    changed += changed_instruments(calibration.fingerprint, bench)
    if changed:
        problems.append(f"was taken with other settings of {', '.join(changed)}")
    return [f"the calibration of run {calibration.run_id} {problem}" for problem in problems]
