"""A Tektronix AWG5208 that plays the SEQX file that it was sent."""

from collections.abc import Mapping
from typing import Unpack

import numpy as np
from qcodes.instrument import InstrumentBaseKWArgs
from qcodes.validators import Enum

from hpf_drivers import Segment, Sequence
from hpf_drivers.tektronix.seqx import OUTPUTS, ChannelMap, mixed
from hpf_drivers.virtual import add_setting
from hpf_lab.model.operators import Floats

from .scpi import ScpiEmulator, ScpiError, one_of, within
from .seqx import Step, read_seqx

_STOPPED, _WAITING, _RUNNING = "0", "1", "2"
_FUNCTION_GENERATOR = {
    "0": ("AMPL", "OFFS", "FREQ", "DCL", "PER", "PHAS", "SYMM"),
    "DCHB": ("PATH",),
    "NONE": ("TYPE",),
}


class AWG5208Emulator(ScpiEmulator):
    """``channels`` and ``markers`` are the cables, as `AWG5208` takes them.

    If the driver's map differs, the device gets the wrong waveforms, as it would in a lab.

    Args:
        intermediate_frequencies: How far q1, q2 and readout are above their carriers, in Hz.
    """

    def __init__(
        self,
        name: str,
        channels: Mapping[str, int],
        markers: Mapping[str, list[int]],
        intermediate_frequencies: Mapping[str, float] | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self._cables = ChannelMap.checked(name, channels, markers)
        self.intermediate_frequencies = {
            port: float(value) for port, value in (intermediate_frequencies or {}).items()
        }
        super().__init__(name, "TEKTRONIX,AWG5208,emulated,FV:0", **kwargs)
        faults = Enum("none", "dropped_connection", "scpi_error", "no_trigger", "stale_sequence")
        self.fault = add_setting(self, "fault", "none", "", faults, "A fault to rehearse.")
        self._files: dict[str, bytes] = {}
        self._sequences: dict[str, list[Step]] = {}
        self._assigned: dict[int, tuple[str, int]] = {}
        self._state = _STOPPED
        self._playing: tuple[object, Sequence | None] = (None, None)
        switch, marker = one_of("0", "1"), within(-0.5, 1.75)
        self.settings = {
            "MMEM:CDIR": ('"\\"', None),
            "INST:MODE": ("AWG", one_of("AWG", "FGEN")),
            "CLOC:SRAT": ("2.5e9", within(1490, 2.5e9)),
            "CLOC:SOUR": ("INT", one_of("INT", "EFIX", "EVAR", "EXT")),
            "CLOC:ECL:FREQ": ("6.25e9", None),
            "OUTP:OFF": ("0", switch),
            "OUTP:STAT": ("0", switch),
            "OUTP:WVAL:ANAL:STAT": ("FIRST", one_of("FIRST", "ZERO")),
            "OUTP:WVAL:MARK": ("LOW", None),
            "OUTP:SVAL:MARK": ("OFF", None),
            "SOUR:VOLT": ("0.5", within(0.025, 1.5)),
            "SOUR:VOLT:LEV:IMM:OFFS": ("0", within(-2, 2)),
            "SOUR:DAC:RES": ("16", within(12, 16)),
            "SOUR:MARK:VOLT:HIGH": ("1", marker),
            "SOUR:MARK:VOLT:LOW": ("0", marker),
        } | {
            f"FGEN:CHAN:{key}": (value, None)
            for value, keys in _FUNCTION_GENERATOR.items()
            for key in keys
        }
        self.handlers |= {
            "MMEM:DATA": lambda _, file, block: self._files.update({file.strip('",'): block}),
            "MMEM:DEL": lambda _, file, __: self._delete(file),
            "MMEM:OPEN:SASS:SEQ": lambda _, path, __: self._open(path),
            "SLIS:SEQ:DEL": lambda *_: self._clear(),
            "WLIS:WAV:DEL": lambda *_: None,
            "SOUR:CASS:SEQ": lambda output, argument, _: self._assign(output[0], argument),
            "SOUR:CASS?": lambda output, *_: f'"{self._assigned.get(output[0], ("",))[0]}"',
            "AWGC:RUN": lambda *_: self._run(),
            "AWGC:STOP": lambda *_: self._enter(_STOPPED),
            "AWGC:RST?": lambda *_: self._state,
            "TRIG:IMM": lambda *_: self._trigger(),
        }

    @property
    def outputs_on(self) -> bool:
        with self.lock:
            return any(self._is_on(output) for output in OUTPUTS)

    def _is_on(self, output: int) -> bool:
        return self.value("OUTP:STAT", output) == "1" and self.value("OUTP:OFF") == "0"

    def _enter(self, state: str) -> None:
        self._state = state

    def _delete(self, file: str) -> None:
        if self._files.pop(file.strip('"'), None) is None:
            raise ScpiError(-256, "File name not found")

    def _clear(self) -> None:
        if self.fault() != "stale_sequence":
            self._sequences.clear()
            self._assigned.clear()

    def _open(self, path: str) -> None:
        file = path.strip('"').rpartition("\\")[2]
        if file not in self._files:
            raise ScpiError(-256, "File name not found")
        try:
            name, steps = read_seqx(self._files[file])
        except ValueError as error:
            raise ScpiError(-250, f"Mass storage error; {error}") from None
        self._sequences.setdefault(name, steps)

    def _assign(self, output: int, argument: str) -> None:
        name, track = (word.strip(' "') for word in argument.split(","))
        if name not in self._sequences or not 1 <= int(track) <= len(
            self._sequences[name][0].tracks
        ):
            raise ScpiError(-224, f"Illegal parameter value; no track {track} of {name}")
        if self.fault() != "stale_sequence" or output not in self._assigned:
            self._assigned[output] = name, int(track)

    def _run(self) -> None:
        if self.fault() == "scpi_error":
            raise ScpiError(-240, "Hardware error")
        names = {name for name, _ in self._assigned.values()}
        if len(names) != 1:
            raise ScpiError(-221, "Settings conflict; the outputs need one sequence")
        self._enter(_WAITING if self._sequences[names.pop()][0].waits else _RUNNING)

    def _trigger(self) -> None:
        # A trigger that comes before the AWG runs is lost.
        if self._state == _WAITING:
            self._enter(_RUNNING)
        if self.fault() == "dropped_connection":
            self.drop_connections()

    def playing(self, trigger_level: float) -> Sequence | None:
        """The shots on the cables, or None if no edge crosses ``trigger_level`` volts."""
        with self.lock:
            if self._state != _RUNNING or self.fault() == "no_trigger":
                return None
            key = (dict(self._assigned), dict(self._values), trigger_level)
            if self._playing[0] != key:
                self._playing = key, self._decode(trigger_level)
            return self._playing[1]

    def _decode(self, trigger_level: float) -> Sequence | None:
        steps = self._sequences[next(iter(self._assigned.values()))[0]]
        rate, trigger_cable = float(self.value("CLOC:SRAT")), self._cables.markers["trigger"]
        levels = (float(self.value(f"SOUR:MARK:VOLT:{x}", *trigger_cable)) for x in ("LOW", "HIGH"))
        # A sequence that does not loop runs out of triggers.
        if steps[-1].go_to is None or not next(levels) < trigger_level < next(levels):
            return None
        segments, idle = [], 0
        for step in steps[steps[-1].go_to :]:
            trigger = np.flatnonzero(self._marker(step, *trigger_cable))
            if not trigger.size:
                idle += step.repeats * len(step.tracks[0].samples)
                continue
            lines = {
                name: self._volts(step, output) for name, output in self._cables.outputs.items()
            }
            times = (np.arange(len(step.tracks[0].samples)) - trigger[0]) / rate
            lines = mixed(lines, {p: -f for p, f in self.intermediate_frequencies.items()}, times)
            lines["gate"] = self._marker(step, *self._cables.markers["gate"])
            segments += [Segment(lines, trigger[0] / rate)] * step.repeats
        if not segments:
            return None
        return Sequence(rate, tuple(segments), ((0.0, 1 / rate),), idle / rate / len(segments))

    def _bits(self, output: int) -> int:
        return int(self.value("SOUR:DAC:RES", output))

    def _volts(self, step: Step, output: int) -> Floats:
        if not (self._is_on(output) and output in self._assigned):
            return np.zeros(len(step.tracks[0].samples))
        half = 2 ** (self._bits(output) - 1)
        samples = step.tracks[self._assigned[output][1] - 1].samples.astype(float)
        codes = np.clip(np.rint(samples * half), -half, half - 1)
        offset = float(self.value("SOUR:VOLT:LEV:IMM:OFFS", output))
        return np.asarray(codes / half * float(self.value("SOUR:VOLT", output)) / 2 + offset)

    def _marker(self, step: Step, output: int, marker: int) -> Floats:
        """A marker exists only if the output has given up a bit of resolution for it."""
        if not (self._is_on(output) and output in self._assigned) or marker > 16 - self._bits(
            output
        ):
            return np.zeros(len(step.tracks[0].samples))
        return ((step.tracks[self._assigned[output][1] - 1].markers >> (marker - 1)) & 1).astype(
            float
        )
