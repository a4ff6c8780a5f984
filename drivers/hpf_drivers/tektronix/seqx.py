"""From a sequence to the AWG5208's SEQX file. No I/O."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from qcodes.instrument_drivers.tektronix import TektronixAWG5208

from .._arrays import Floats
from ..errors import InputError
from ..sequence import ANALOG_CHANNELS, DRIVE_CHANNELS, GATE, READOUT_CHANNELS, Segment, Sequence

MIN_SAMPLES = 2400
OUTPUTS = range(1, 9)
MARKERS = ("trigger", GATE)
PORTS = {"q1": DRIVE_CHANNELS[0], "q2": DRIVE_CHANNELS[1], "readout": READOUT_CHANNELS}
_TRIGGER_WIDTH = 50e-9
_WAIT_FOR_TRIGGER_A = 1


@dataclass(frozen=True)
class ChannelMap:
    """The output (1-8) of each analog channel, and the (output, marker 1-4) of each marker."""

    outputs: Mapping[str, int]
    markers: Mapping[str, tuple[int, int]]

    @classmethod
    def checked(cls, owner: str, outputs: object, markers: object) -> Self:
        if not isinstance(outputs, Mapping) or set(outputs) != set(ANALOG_CHANNELS):
            raise InputError(f"{owner}: channels needs the keys {', '.join(ANALOG_CHANNELS)}")
        if set(map(str, outputs.values())) != set(map(str, OUTPUTS)):
            raise InputError(f"{owner}: channels must use each of the outputs 1 to 8 once")
        if not isinstance(markers, Mapping) or set(markers) != set(MARKERS):
            raise InputError(f"{owner}: markers needs the keys {' and '.join(MARKERS)}")
        valid = [[output, marker] for output in OUTPUTS for marker in range(1, 5)]
        if (
            any(pair not in valid for pair in markers.values())
            or markers[GATE] == markers["trigger"]
        ):
            raise InputError(f"{owner}: markers takes two different pairs [output 1-8, marker 1-4]")
        return cls(
            {name: int(output) for name, output in outputs.items()},
            {name: (int(output), int(marker)) for name, (output, marker) in markers.items()},
        )

    def marker_count(self, output: int) -> int:
        """Each marker up to the highest in use costs the output one bit of resolution."""
        return max((marker for on, marker in self.markers.values() if on == output), default=0)


def idle_repeats(sequence: Sequence) -> int:
    return max(math.ceil(sequence.reset_time * sequence.sample_rate / MIN_SAMPLES), 1)


def mixed(
    waveforms: Mapping[str, Floats], frequencies: Mapping[str, float], times: Floats
) -> dict[str, Floats]:
    """Each port's pair of waveforms, shifted up by its frequency.

    ``times`` count from the trigger, so that the digitizer sees one phase in every segment.
    """
    result = dict(waveforms)
    for port, (i, q) in PORTS.items():
        if frequencies.get(port):
            shifted = (result[i] + 1j * result[q]) * np.exp(
                1j * math.tau * frequencies[port] * times
            )
            result[i], result[q] = shifted.real, shifted.imag
    return result


def _tracks(
    segment: Segment | None, channels: ChannelMap, frequencies: Mapping[str, float], rate: float
) -> list[Floats]:
    """For each output, its samples and then its markers. None is the idle element."""
    samples = max(segment.samples if segment else 0, MIN_SAMPLES)
    lines: dict[str, Floats] = {name: np.zeros(samples) for name in (*ANALOG_CHANNELS, *MARKERS)}
    if segment:
        for name, volts in segment.waveforms.items():
            lines[name][: len(volts)] = volts
        first = round(segment.trigger * rate)
        lines["trigger"][first : first + math.ceil(_TRIGGER_WIDTH * rate)] = 1
        lines = mixed(lines, frequencies, (np.arange(samples) - first) / rate)
    tracks = {output: np.zeros((1 + channels.marker_count(output), samples)) for output in OUTPUTS}
    for name, output in channels.outputs.items():
        tracks[output][0] = lines[name]
    for name, (output, marker) in channels.markers.items():
        tracks[output][marker] = lines[name]
    return [track if len(track) > 1 else track[0] for track in tracks.values()]


def build_seqx(
    sequence: Sequence, channels: ChannelMap, frequencies: Mapping[str, float], amplitude: float
) -> tuple[str, bytes]:
    """A name that depends on the content, and the file.

    The first step waits for trigger A, so that nothing plays until every output is on and the
    digitizer is armed. Then each segment is followed by the idle element, and the last loops back.
    """
    elements = [None, *(x for segment in sequence.segments for x in (segment, None))]
    tracks = [_tracks(x, channels, frequencies, sequence.sample_rate) for x in elements]
    repeats = [1 if element else idle_repeats(sequence) for element in elements]
    digest = hashlib.sha256(repr(repeats).encode())
    for element in tracks:
        for track in element:
            digest.update(track.tobytes())
    name = f"hpf_{digest.hexdigest()[:12]}"
    zeros = [0] * len(elements)
    return name, TektronixAWG5208.makeSEQXFile(
        trig_waits=[_WAIT_FOR_TRIGGER_A, *zeros[1:]],
        nreps=repeats,
        event_jumps=zeros,
        event_jump_to=zeros,
        go_to=[*zeros[1:], 2],
        wfms=list(zip(*tracks, strict=True)),
        amplitudes=[amplitude] * len(OUTPUTS),
        seqname=name,
    )
