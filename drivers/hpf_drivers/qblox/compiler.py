"""From a sequence to Q1ASM. A pure function: it needs no vendor package and no instrument.

Four QCM sequencers play the two drives, the two gains and the tone. A QRM sequencer has one
integration length, so there is one for each length of window. Those of a table's windows send
their I and Q to both drive sequencers, which search the table and play the pulse.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ..errors import LimitError
from ..role import Usage
from ..sequence import (
    DRIVE_CHANNELS,
    GAIN_CHANNELS,
    GATE,
    READOUT_CHANNELS,
    Lookup,
    Segment,
    Sequence,
)
from . import limits
from .limits import GRID, VOLTS_PER_CODE
from .q1asm import BIN, RETURN, UNUSED, VALUE, Codes, Program

OUTPUTS = {
    "q1": DRIVE_CHANNELS[0],
    "q2": DRIVE_CHANNELS[1],
    "gain": GAIN_CHANNELS,
    "readout": READOUT_CHANNELS,
}
"""The QCM sequencers, and the channels on their two paths."""
FEEDBACK_ID = 16
"""The lowest id that is routed between modules."""

Span = tuple[int, int]


@dataclass(frozen=True)
class Integrator:
    """A QRM sequencer. It has a bin for each of ``spans`` (ns from the trigger) in each shot."""

    program: Program
    spans: tuple[Span, ...]

    @property
    def length(self) -> int:
        return self.spans[0][1] - self.spans[0][0]


@dataclass(frozen=True)
class CompiledCluster:
    """The programs for ``rounds`` passes through a sequence.

    Attributes:
        played: The sequence as the programs play it, with its volts and bin edges quantised.
        signal_delay: By how many ns the integrators run behind the outputs.
    """

    outputs: dict[str, Program]
    integrators: tuple[Integrator, ...]
    played: Sequence
    rounds: int
    signal_delay: int

    @property
    def bins_a_shot(self) -> int:
        return sum(len(integrator.spans) for integrator in self.integrators)

    def usage(self) -> list[Usage]:
        qcm = self.outputs.values()
        qrm = max(integrator.program.instructions for integrator in self.integrators)
        return [
            Usage(
                "QCM instruction memory", max(p.instructions for p in qcm), limits.QCM_INSTRUCTIONS
            ),
            Usage("QRM instruction memory", qrm, limits.QRM_INSTRUCTIONS),
            Usage(
                "a sequencer's waveform memory",
                max(p.waveform_samples for p in qcm),
                limits.WAVEFORM_SAMPLES,
                "samples",
            ),
            Usage("a sequencer's waveforms", max(len(p.waveforms) for p in qcm), limits.WAVEFORMS),
            Usage(
                "the lengths of windows", len(self.integrators), limits.QRM_SEQUENCERS, "sequencers"
            ),
            Usage("bin memory", sum(x.program.bins for x in self.integrators), limits.BINS, "bins"),
        ]


def ns(time: float) -> int:
    return GRID * round(time * 1e9 / GRID)


def codes_of(volts: np.ndarray) -> Codes:
    return np.asarray(np.clip(np.rint(volts / VOLTS_PER_CODE), -(2**15), 2**15 - 1), np.int64)


def feedback_codes_per_volt(lookup: Lookup) -> int:
    """The fed-back value, per volt of the window's mean."""
    return limits.FEEDBACK_CODES_PER_VOLT * (ns(lookup.stop) - ns(lookup.start))


def _edge_codes(lookup: Lookup) -> Codes:
    codes = np.rint(lookup.edges * feedback_codes_per_volt(lookup))
    return np.asarray(np.clip(codes, 1 - 2**31, 2**31 - 1), np.int64)


def compile_cluster(
    sequence: Sequence, rounds: int = 1, signal_delay: float = 0.0
) -> CompiledCluster:
    """Compile a sequence that a controller has compiled. Raises `LimitError` on bad timing.

    The windows open ``signal_delay`` later, which is the tone's time of flight.
    """
    if not math.isclose(sequence.sample_rate * GRID, 1e9):
        raise LimitError(f"the Cluster takes sequences on a grid of {GRID} ns")
    if ns(sequence.reset_time) < limits.ACQUISITION_SPACING:
        raise LimitError(
            f"the Cluster needs a reset time of {limits.ACQUISITION_SPACING} ns or more"
        )
    delay = ns(signal_delay)
    for lookup in sequence.segments[0].lookups:
        _check_lookup(lookup, delay)
    played = replace(sequence, segments=tuple(map(_quantised, sequence.segments)))
    return CompiledCluster(
        outputs={name: _output_program(played, name, rounds) for name in OUTPUTS},
        integrators=_integrators(played, rounds, delay),
        played=played,
        rounds=rounds,
        signal_delay=delay,
    )


def require_latency(latency: int, delay: int) -> None:
    """Both in ns. The data leaves the QRM only once the tone has reached it."""
    if latency < limits.LATENCY + delay:
        raise LimitError(
            f"a latency of {latency} ns is too short: the Cluster needs {limits.LATENCY} ns on "
            f"top of the signal_delay of {delay} ns. Set the controller's latency to "
            f"{limits.LATENCY + delay} ns or more"
        )


def _check_lookup(lookup: Lookup, delay: int) -> None:
    require_latency(ns(lookup.pulse_start) - ns(lookup.stop), delay)
    for what, needed, limit in (
        ("the number of bins", len(lookup.amplitudes), limits.MAX_BINS),
        ("a window's length", ns(lookup.stop) - ns(lookup.start), limits.LONGEST_FEEDBACK_WINDOW),
    ):
        if needed > limit:
            raise LimitError(f"the Cluster cannot play the table: {what} ({needed} > {limit})")


def _quantised(segment: Segment) -> Segment:
    waveforms = {
        name: volts if name == GATE else codes_of(volts) * VOLTS_PER_CODE
        for name, volts in segment.waveforms.items()
    }
    lookups = tuple(
        replace(
            lookup,
            edges=_edge_codes(lookup) / feedback_codes_per_volt(lookup),
            amplitudes=codes_of(lookup.amplitudes) * VOLTS_PER_CODE,
        )
        for lookup in segment.lookups
    )
    return replace(segment, waveforms=waveforms, lookups=lookups)


def _output_program(sequence: Sequence, name: str, rounds: int) -> Program:
    program = Program()
    qubit = {"q1": 0, "q2": 1}.get(name)
    lookups = sequence.segments[0].lookups if qubit is not None else ()
    program.emit("set_awg_gain", 2**15 - 1, 2**15 - 1)
    program.begin(rounds)
    for segment in sequence.segments:
        # One more sample, of 0 V, holds through the reset time.
        codes = np.pad(
            codes_of(np.array([segment.waveform(x) for x in OUTPUTS[name]])), ((0, 0), (0, 1))
        )
        gate = np.pad(segment.waveform(GATE), (0, 1)).astype(int) if name == "readout" else None
        done = 0
        for number, lookup in enumerate(lookups):
            pulse, length = ns(lookup.pulse_start) // GRID, ns(lookup.pulse_length) // GRID
            if codes[:, pulse : pulse + length].any():
                raise LimitError(
                    f"the Cluster cannot play a feedback pulse on top of a {name} pulse"
                )
            program.play(codes[:, done:pulse])
            _feed_back(program, number, GRID * length)
            done = pulse + length
        program.play(codes[:, done:], gate)
        program.wait(ns(sequence.reset_time) - GRID)
    program.end()
    for number, lookup in enumerate(lookups):
        program.place(f"table{number}")
        program.search(_edge_codes(lookup), codes_of(lookup.amplitudes[:, qubit]))
    return program


def _feed_back(program: Program, table: int, pulse_length: int) -> None:
    """The core waits here for the data, while the queue plays on up to the pulse."""
    back = program.new_label("back")
    program.emit("move", f"@{back}", RETURN)
    program.emit("fb_pop_data", FEEDBACK_ID, VALUE)
    program.emit("fb_pop_data", FEEDBACK_ID, UNUSED)
    program.emit("jmp", f"@table{table}")
    program.place(back)
    program.timed("upd_param", lasting=pulse_length)


def _integrators(sequence: Sequence, rounds: int, delay: int) -> tuple[Integrator, ...]:
    first = sequence.segments[0]
    fed = {(ns(x.start - first.trigger), ns(x.stop - first.trigger)) for x in first.lookups}
    if fed and any(segment.trigger != first.trigger for segment in sequence.segments):
        raise LimitError("with a table, the Cluster needs one trigger time in all segments")
    groups: dict[tuple[int, bool], list[Span]] = defaultdict(list)
    for span in sorted(fed | {(ns(start), ns(stop)) for start, stop in sequence.windows}):
        groups[span[1] - span[0], span in fed].append(span)
    return tuple(
        Integrator(_acquiring_program(sequence, spans, feeds, rounds, delay), tuple(spans))
        for (_, feeds), spans in groups.items()
    )


def _acquiring_program(
    sequence: Sequence, spans: list[Span], feeds: bool, rounds: int, delay: int
) -> Program:
    program = Program(bins=rounds * len(sequence.segments) * len(spans))
    program.emit("fb_acq_iq_id", FEEDBACK_ID if feeds else 0, GRID)
    # The shift stays at its default of 0. Setting it makes q1simulator fail on negative values.
    program.begin(rounds, delay)
    for segment in sequence.segments:
        starts = [ns(segment.trigger) + start for start, _ in spans]
        program.wait(starts[0])
        for lasting in np.diff([*starts, GRID * segment.samples + ns(sequence.reset_time)]):
            program.timed("acquire", 0, BIN, lasting=int(lasting))
            program.emit("add", BIN, 1, BIN)
            # A register cannot be read by the instruction after the one that wrote it.
            program.emit("nop")
    program.end()
    return program
