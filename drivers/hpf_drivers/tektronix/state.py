"""The AWG5208's settings: those that are set and read back, and those that are the lab's.

Options, paths, clocks and limits are as in Tektronix' own tm_devices package.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from qcodes.instrument_drivers.tektronix import TektronixAWG5208
from qcodes.parameters import ParameterBase

from ..errors import InstrumentError
from ..preflight import Finding
from .channels import OUTPUTS, PORTS, ChannelMap

_LONGEST_ERROR_QUEUE = 64
_DC_PATHS = ("DCHB", "DCHV")
_SMALLEST_MARKER_SWING = 0.2


class State:
    """Reads and sets one instrument. Every method talks to it.

    Args:
        owner: The name of the role, which errors start with.
        sample_rate: The clock that the role needs, in S/s.
        amplitude: The range that the role needs, peak to peak, in volts.
    """

    def __init__(
        self,
        owner: str,
        awg: TektronixAWG5208,
        channels: ChannelMap,
        sample_rate: float,
        amplitude: float,
    ) -> None:
        self._owner, self._awg, self._channels = owner, awg, channels
        self._sample_rate, self._amplitude = sample_rate, amplitude

    def raise_queued_errors(self, doing: str) -> None:
        """Empty the error queue, and raise what was in it as having happened while ``doing``."""
        errors = []
        for _ in range(_LONGEST_ERROR_QUEUE):
            reply = self._awg.ask("SYSTem:ERRor?").strip()
            if int(reply.split(",")[0]) == 0:
                break
            errors.append(reply)
        if errors:
            cause = f"{self._awg.name} reported a SCPI error while {doing}: {'; '.join(errors[:3])}"
            raise InstrumentError(self._owner, cause)

    def set_up(self) -> None:
        """Set what the role decides, where it differs, and read it back."""
        awg = self._awg
        self._ensure(awg.mode, "AWG")
        self._ensure(awg.sample_rate, self._sample_rate)
        # Coupled outputs would copy each other's resolution and marker states.
        if awg.ask("INSTrument:COUPle:SOURce?").strip() != "NONE":
            awg.write("INSTrument:COUPle:SOURce NONE")
            if (found := awg.ask("INSTrument:COUPle:SOURce?").strip()) != "NONE":
                raise InstrumentError(self._owner, f"{awg.name} keeps its outputs coupled: {found}")
        # While it waits for its trigger, it holds the first sample: the offsets and a shut gate.
        for number in OUTPUTS:
            output = awg.channels[number - 1]
            self._ensure(output.resolution, 16 - self._channels.marker_count(number))
            self._ensure(output.awg_amplitude, self._amplitude)
            self._ensure(output.hold, "FIRST")
        for number, marker in self._channels.markers.values():
            self._ensure(awg.channels[number - 1].parameters[f"marker{marker}_waitvalue"], "FIRST")
        self.raise_queued_errors("being set up")

    def _ensure(self, parameter: ParameterBase, wanted: float | str) -> None:
        if _same(parameter.get(), wanted):
            return
        parameter.set(wanted)
        # Some commands, the sample rate among them, go on while later ones start.
        self._awg.wait_for_operation_to_complete()
        if not _same(found := parameter.get(), wanted):
            self.raise_queued_errors(f"setting {parameter.full_name}")
            cause = f"{parameter.full_name} was set to {wanted}, but reads {found}"
            raise InstrumentError(self._owner, cause)

    def offsets(self) -> dict[str, float]:
        """Ask for the offset that the lab has put on each channel, in volts."""
        outputs = self._channels.outputs
        return {name: float(self._awg.channels[n - 1].offset()) for name, n in outputs.items()}

    def _of_each_channel(self, question: str) -> dict[str, str]:
        outputs = self._channels.outputs
        return {name: self._awg.ask(question.format(n)).strip() for name, n in outputs.items()}

    def delays(self) -> dict[str, float]:
        """Ask for each channel's skew and each marker's delay, in s."""
        replies = self._of_each_channel("SOURce{}:SKEW?") | {
            name: self._awg.ask(f"SOURce{output}:MARKer{marker}:DELay?")
            for name, (output, marker) in self._channels.markers.items()
        }
        return {name: float(reply) for name, reply in replies.items()}

    def sequencer_limits(self) -> tuple[int, int] | None:
        """Ask for the most steps, and the most repeats of one; None without a sequencer."""
        if "SEQ" not in self._awg.ask("*OPT?"):
            return None
        steps, repeats = (self._awg.ask(f"SLISt:SEQuence:STEP:{x}?") for x in ("MAX", "RCOunt:MAX"))
        return round(float(steps)), round(float(repeats))

    def marker_levels(self, name: str) -> tuple[float, float]:
        """Ask for the low and high volts of the marker ``name``: trigger or gate."""
        output, marker = self._channels.markers[name]
        levels = self._awg.channels[output - 1].parameters
        return float(levels[f"marker{marker}_low"]()), float(levels[f"marker{marker}_high"]())

    def findings(self, frequencies: Mapping[str, float]) -> Iterator[Finding]:
        """Read what belongs to the lab, and judge it.

        Args:
            frequencies: Each port's intermediate frequency. Only at 0 does it need a DC path.

        Yields:
            The findings.
        """
        awg, name = self._awg, self._awg.name
        yield Finding(f"{name} firmware", str(awg.IDN()["firmware"]))
        options = awg.ask("*OPT?").strip().strip('"')
        remedy = "Playing a sequence needs Option SEQ"
        yield Finding.judged(f"{name} options", options, "SEQ" in options, remedy)

        paths = self._of_each_channel("OUTPut{}:PATH?")
        shifted = [channel for port, pair in PORTS.items() if frequencies[port] for channel in pair]
        blocked = [x for x, path in paths.items() if path not in _DC_PATHS and x not in shifted]
        remedy = f"An AC path blocks baseband pulses. Set the path of {', '.join(blocked)} to DCHB"
        yield Finding.judged(f"{name} output paths", _listed(paths), not blocked, remedy)

        modes = self._of_each_channel("SOURce{}:DMODe?")
        remedy = "RZ halves a pulse, and MIX has no baseband. Set SOURce<n>:DMODe to NRZ"
        plain = set(modes.values()) == {"NRZ"}
        yield Finding.judged(f"{name} DAC modes", _listed(modes), plain, remedy)
        doubling = {
            channel: "off" if reply in ("0", "OFF") else "on"
            for channel, reply in self._of_each_channel("SOURce{}:DDR?").items()
        }
        remedy = "Its filter may delay those outputs against the markers. Set SOURce<n>:DDR to 0"
        plain = "on" not in doubling.values()
        yield Finding.judged(f"{name} interpolation", _listed(doubling), plain, remedy, "warning")

        most = 1.5 if "DC" in options or "DCHB" not in paths.values() else 0.75
        yield Finding.judged(
            f"{name} amplitude",
            f"{self._amplitude:g} Vpp of {most:g}",
            self._amplitude <= most,
            f"More needs Option DC. Give {self._owner} 'amplitude: {most:g} V'",
        )
        offsets = {channel: f"{volts * 1e3:g} mV" for channel, volts in self.offsets().items()}
        yield Finding(f"{name} offsets", _listed(offsets))
        delays = {line: f"{delay * 1e12:g} ps" for line, delay in self.delays().items()}
        yield Finding(f"{name} skews", _listed(delays))
        for role, (output, marker) in self._channels.markers.items():
            low, high = self.marker_levels(role)
            yield Finding.judged(
                f"{name} {role} marker",
                f"{low:g} to {high:g} V",
                high - low >= _SMALLEST_MARKER_SWING - 1e-9,
                f"Raise {name}.ch{output}.marker{marker}_high",
            )
        clock = awg.clock_source()
        remedy = f"It drifts against the digitizer. Lock it to 10 MHz ({name}.clock_source)"
        yield Finding.judged(f"{name} clock", clock, clock != "Internal", remedy, "warning")


def _same(found: Any, wanted: float | str) -> bool:
    if isinstance(wanted, str):
        # SCPI answers with a word's short form: FIRS for FIRST.
        return str(found).strip()[:4] == wanted[:4]
    return math.isclose(found, wanted, rel_tol=1e-7, abs_tol=5e-4)


def _listed(values: Mapping[str, str]) -> str:
    """Each channel's value, or the one value that they share."""
    distinct = set(values.values())
    if len(distinct) == 1:
        return f"all {distinct.pop()}"
    return ", ".join(f"{channel} {value}" for channel, value in values.items())
