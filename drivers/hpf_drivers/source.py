"""A microwave source behind one of the AWG's ports."""

import math
import re
from collections.abc import Iterator
from typing import Any

from qcodes.instrument import Instrument
from qcodes.instrument_drivers.rohde_schwarz import RohdeSchwarzSGS100A

from .connection import Connection
from .errors import InputError, InstrumentError
from .preflight import Finding
from .role import connected

# Sources round to 1 Hz or finer, and a qubit cannot tell 1 Hz within its lifetime.
_RESOLUTION = 1.0
_SGS100A_FULL_SCALE = 0.5

# What QCoDeS' drivers call each setting: R&S SGS100A, Keysight N51x1, Agilent E8257D and E8267C,
# HP 83650A and SRS SG384. The first name that a driver has counts.
_OUTPUT = ("rf_output", "output_enabled", "output_rf", "rfstatus", "enable_RF", "status")
_POWER = ("power", "amplitude_RF")
_OTHER_MODULATIONS = {
    "pulse modulation": ("pulsemod_state", "pulse_modulation", "pulsestatus"),
    "amplitude modulation": ("amstatus",),
    "frequency modulation": ("fmstatus",),
}
_FREQUENCY_MODE = ("freq_mode", "freqmode")
_IQ_CORRECTIONS = ("I_offset", "Q_offset", "IQ_gain_imbalance", "IQ_angle")


class Source:
    """Tunes any QCoDeS instrument with a ``frequency`` parameter, and can put it back.

    Its power and switches belong to the lab: they are read, and never set.

    Args:
        owner: The name of the AWG.
        name: The source's name in the station.
        makes_tone: Whether it makes the tone, and so the demodulator's local oscillator too.

    Attributes:
        full_scale: The most volts that its own modulator takes; infinite if that is unknown.
    """

    def __init__(self, owner: str, name: str, makes_tone: bool = False) -> None:
        self.name, self._owner, self._makes_tone = name, owner, makes_tone
        self._instrument = connected(owner, name, Instrument)
        if "frequency" not in self._instrument.parameters:
            raise InputError(f"{owner}: the source {name} has no frequency parameter")
        self._is_sgs100a = isinstance(self._instrument, RohdeSchwarzSGS100A)
        self.full_scale = _SGS100A_FULL_SCALE if self._is_sgs100a else math.inf
        self._nominal: float | None = None
        self._tuned_to: float | None = None
        self._connection = Connection(owner, self._instrument)

    def _read(self, *names: str) -> Any:
        """The value of the first of these parameters that the driver has, or else None."""
        parameters = self._instrument.parameters
        name = next((x for x in names if x in parameters and parameters[x].gettable), None)
        if name is None:
            return None
        with self._connection.talking(f"reading its {name}"):
            return parameters[name].get()

    def frequency(self) -> float:
        """Ask the source for its frequency, in Hz."""
        return float(self._read("frequency"))

    def power(self) -> float | None:
        """Ask the source for its power, in dBm; None if its driver does not say."""
        power = self._read(*_POWER)
        return None if power is None else float(power)

    def nominal_frequency(self) -> float:
        """Return where the source was before the first tuning, in Hz."""
        return self.frequency() if self._nominal is None else self._nominal

    def shift(self) -> float:
        """Ask how far the source is from its nominal frequency, in Hz."""
        return 0.0 if self._nominal is None else self.frequency() - self._nominal

    def shift_to(self, shift: float) -> None:
        """Tune to ``shift`` Hz above the nominal frequency."""
        self.tune(self.nominal_frequency() + shift)

    def tune(self, frequency: float) -> None:
        """Set the source to ``frequency`` Hz, wherever it is now, and read it back."""
        found = self.frequency()
        if self._nominal is None:
            self._nominal = found
        if abs(found - frequency) > _RESOLUTION:
            # Noted first, so that `restore` undoes a tuning whose reply is lost.
            self._tuned_to = frequency
            with self._connection.talking("tuning it"):
                self._instrument.parameters["frequency"].set(frequency)
            found = self.frequency()
        self._tuned_to = found
        if abs(found - frequency) > _RESOLUTION:
            raise InstrumentError(
                self._owner, f"{self.name} was set to {frequency:.0f} Hz, but is at {found:.0f} Hz"
            )

    def restore(self) -> None:
        """Undo the tuning, unless someone has set the source by hand since."""
        nominal, tuned_to = self._nominal, self._tuned_to
        if nominal is None or tuned_to is None or nominal == tuned_to:
            return
        if abs(self.frequency() - tuned_to) <= _RESOLUTION:
            self.tune(nominal)

    def conditions(self) -> dict[str, float]:
        """Ask for the lab's settings that a calibration depends on, and return them by name."""
        found = {"power (dBm)": self.power()}
        if corrections := self._switch("IQ_impairments"):
            found |= {x: self._read(x) if corrections == "on" else 0.0 for x in _IQ_CORRECTIONS}
        if self._makes_tone:
            found["phase"] = self._read("phase", "phase_offset")
        return {f"{self.name} {name}": float(x) for name, x in found.items() if x is not None}

    def preflight(self, modulates: bool) -> list[Finding]:
        """Ask for each setting that matters, and list those that the source's driver lacks.

        Args:
            modulates: Whether the AWG goes to the source's own I/Q inputs.

        Returns:
            The findings.
        """
        return [
            *self._carrier_findings(),
            *self._modulation_findings(modulates),
            self._reference_finding(),
            *(self._sgs100a_findings(modulates) if self._is_sgs100a else ()),
        ]

    def _carrier_findings(self) -> Iterator[Finding]:
        name, carrier = self.name, f"{self.frequency() / 1e9:.9f} GHz"
        if (power := self.power()) is None:
            yield Finding(f"{name} carrier", carrier)
            yield Finding.unchecked(f"{name} power", "it stays as it was at calibration")
        else:
            yield Finding(f"{name} carrier", f"{carrier}, {power:g} dBm")
        if (output := self._switch(*_OUTPUT)) is None:
            yield Finding.unchecked(f"{name} output", "it is on")
        else:
            switch = next(x for x in _OUTPUT if x in self._instrument.parameters)
            remedy = f"Check its power, and switch it on ({name}.{switch})"
            yield Finding.judged(f"{name} output", output, output == "on", remedy)
        if (mode := self._read(*_FREQUENCY_MODE)) is not None:
            mode = str(mode).strip()
            steady = mode.upper().startswith(("CW", "FIX"))
            yield Finding.judged(f"{name} frequency mode", mode, steady, "It sweeps. Set it to CW")

    def _iq_modulation(self) -> str | None:
        """On or off; None if the driver does not say."""
        if (enabled := self._switch("enable_modulation")) == "on":
            return "on" if self._read("modulation_type") == "IQ" else "off"
        # The E8267C's driver has only the switch of all modulations together.
        all_off = "off" if self._switch("modulation_rf") == "off" else None
        return self._switch("IQ_state") or enabled or all_off

    def _modulation_findings(self, modulates: bool) -> Iterator[Finding]:
        item, modulation = f"{self.name} I/Q modulation", self._iq_modulation()
        otherwise = "set the port's external_mixer if the AWG goes to a separate mixer"
        if modulation is not None:
            remedy = "With a separate mixer it must be off"
            if modulates:
                remedy = f"The device would get a steady carrier. Switch it on, or {otherwise}"
            yield Finding.judged(item, modulation, (modulation == "on") == modulates, remedy)
        elif modulates:
            yield Finding.unchecked(item, f"it is on, or {otherwise}")
        states = {kind: self._switch(*names) for kind, names in _OTHER_MODULATIONS.items()}
        if modulation == "off" and self._switch("enable_modulation") == "on":
            states[f"{self._read('modulation_type')} modulation"] = "on"
        for kind, state in states.items():
            if state is not None:
                remedy = "Make sure that the carrier is steady for the whole shot"
                item = f"{self.name} {kind}"
                yield Finding.judged(item, state, state == "off", remedy, "warning")

    def _reference_finding(self) -> Finding:
        item, reference = f"{self.name} reference", self._read("ref_osc_source")
        if reference is None:
            return Finding.unchecked(item, "it is locked to the common 10 MHz")
        locked = str(reference).upper().startswith("EXT")
        remedy = f"It drifts against the others. Lock it to 10 MHz ({self.name}.ref_osc_source)"
        return Finding.judged(item, "external" if locked else "internal", locked, remedy, "warning")

    def _sgs100a_findings(self, modulates: bool) -> Iterator[Finding]:
        """The instrument ignores a setting whose option it lacks, and the driver does not tell."""
        name = self.name
        with self._connection.talking("reading its status"):
            status, options = (self._instrument.ask(x).strip() for x in ("SYSTem:SERRor?", "*OPT?"))
        well = status.split(",")[0].strip('"+') in ("", "0")
        remedy = "If it names the reference, check the 10 MHz cable"
        yield Finding.judged(
            f"{name} status", "no error" if well else status, well, remedy, "warning"
        )

        installed = re.findall(r"\b[BK]\d+V?\b", options)
        if installed:
            has_modulator = any(option.endswith("V") for option in installed)
            remedy = "I/Q modulation needs option B106V. Use a separate mixer (external_mixer)"
            good = has_modulator or not modulates
            yield Finding.judged(f"{name} options", ", ".join(installed), good, remedy)
        else:
            yield Finding.unchecked(f"{name} options", "it has B106V, and K90 for the tone")

        if str(self._read("operation_mode")).upper().startswith("BB"):
            remedy = f"It passes I on, with no carrier. Set {name}.operation_mode to NORMal"
            yield Finding(f"{name} operation mode", "baseband bypass", "fault", remedy)
        if str(self._read("LO_source")).upper().startswith("EXT"):
            remedy = f"Calibration cannot tune a carrier that follows it ({name}.LO_source)"
            yield Finding(f"{name} local oscillator", "external", "warning", remedy)
        elif self._makes_tone and modulates:
            rear = str(self._read("ref_LO_out")).strip().upper()
            remedy = (
                f"The demodulator would get no local oscillator. Set {name}.ref_LO_out to LO, "
                "which needs option K90"
            )
            yield Finding.judged(f"{name} REF/LO output", rear, rear == "LO", remedy)

    def _switch(self, *names: str) -> str | None:
        """On or off, in whichever way the driver says it; None if it says something else."""
        word = str(self._read(*names)).strip().lower()
        if word in ("on", "true", "1"):
            return "on"
        return "off" if word in ("off", "false", "0") else None
