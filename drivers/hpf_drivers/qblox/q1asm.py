"""Writing the program of one sequencer."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .limits import GRID, LONGEST_WAIT

Codes = NDArray[np.int64]

ROUNDS, BIN, VALUE, UNUSED, RETURN = "R0", "R1", "R2", "R3", "R4"
# Setting a level takes the core 8 ns, so much shorter levels would starve the real-time queue.
_SHORTEST_LEVEL = 16 // GRID
# A smooth curve has flat steps where it is slow. One waveform covers them.
_LONGEST_BRIDGE = 400 // GRID
HEAD_START = 1000


@dataclass
class Program:
    """Q1ASM text and the waveforms and acquisitions that it names."""

    lines: list[str] = field(default_factory=list)
    waveforms: dict[bytes, Codes] = field(default_factory=dict)
    bins: int = 0
    _labels: int = 0

    @property
    def instructions(self) -> int:
        return sum(not line.endswith(":") for line in self.lines)

    @property
    def waveform_samples(self) -> int:
        return GRID * sum(len(codes) for codes in self.waveforms.values())

    def emit(self, mnemonic: str, *operands: int | str) -> None:
        self.lines.append(f"    {mnemonic} {','.join(map(str, operands))}".rstrip())

    def new_label(self, stem: str) -> str:
        self._labels += 1
        return f"{stem}{self._labels}"

    def place(self, label: str) -> None:
        self.lines.append(f"{label}:")

    def timed(self, mnemonic: str, *operands: int | str, lasting: int) -> None:
        """A real-time instruction, followed by waits if it lasts longer than one can."""
        self.emit(mnemonic, *operands, min(lasting, LONGEST_WAIT))
        self.wait(lasting - LONGEST_WAIT)

    def wait(self, duration: int) -> None:
        for left in range(duration, 0, -LONGEST_WAIT):
            self.emit("wait", min(left, LONGEST_WAIT))

    def begin(self, rounds: int, delay: int = 0) -> None:
        """Start the loop over rounds, ``delay`` behind the other sequencers."""
        self.emit("move", rounds, ROUNDS)
        self.emit("move", 0, BIN)
        self.emit("wait_sync", GRID)
        # Lets the core fill the real-time queue before the first shot.
        self.wait(HEAD_START + delay)
        self.place("round")

    def end(self) -> None:
        self.emit("sub", ROUNDS, 1, ROUNDS)
        self.emit("jnz", "@round")
        self.emit("stop")

    def play(self, codes: Codes, marker: Codes | None = None) -> None:
        """Play both paths, given as shape (2, samples) on the grid, and the first marker."""
        levels = np.zeros(codes.shape[1], int) if marker is None else marker
        changes = np.flatnonzero(np.diff(levels, prepend=-1, append=-1))
        for start, stop in pairwise(changes):
            if marker is not None:
                self.emit("set_mrk", int(levels[start]))
            for piece in _pieces(codes[:, start:stop]):
                self._play_piece(piece)

    def _play_piece(self, codes: Codes) -> None:
        duration = GRID * codes.shape[1]
        flat = [bool((path == path[0]).all()) for path in codes]
        self.emit(
            "set_awg_offs", *(int(path[0]) * still for path, still in zip(codes, flat, strict=True))
        )
        if all(flat):
            self.timed("upd_param", lasting=duration)
        else:
            waves = (
                np.zeros(1, int) if still else path for path, still in zip(codes, flat, strict=True)
            )
            self.timed("play", *map(self._index, waves), lasting=duration)

    def _index(self, codes: Codes) -> int:
        self.waveforms.setdefault(codes.tobytes(), codes)
        return list(self.waveforms).index(codes.tobytes())

    def search(self, edges: Codes, amplitudes: Codes) -> None:
        """Set path 1 to the amplitude of the bin that holds `VALUE`, and jump to `RETURN`."""
        if not edges.size:
            self.emit("set_awg_offs", 0, int(amplitudes[0]))
            self.emit("jmp", RETURN)
            return
        middle, above = len(edges) // 2, self.new_label("above")
        # The assembler takes a negative immediate in two's complement.
        self.emit("cmp", VALUE, int(edges[middle]) % 2**32)
        self.emit("jge", f"@{above}")
        self.search(edges[:middle], amplitudes[: middle + 1])
        self.place(above)
        self.search(edges[middle + 1 :], amplitudes[middle + 1 :])

    def to_sequence(self) -> dict[str, Any]:
        """In the form that the vendor's driver uploads."""
        acquisitions = {"shots": {"num_bins": self.bins, "index": 0}} if self.bins else {}
        return {
            "program": "\n".join(self.lines) + "\n",
            "waveforms": {
                f"wave{index}": {"data": (np.repeat(codes, GRID) / 2**15).tolist(), "index": index}
                for index, codes in enumerate(self.waveforms.values())
            },
            "weights": {},
            "acquisitions": acquisitions,
        }


def _pieces(codes: Codes) -> list[Codes]:
    """Split into flat stretches, and stretches that need a waveform."""
    changes = np.flatnonzero(np.diff(codes, axis=1).any(axis=0)) + 1
    starts = np.concatenate([[0], changes])
    lengths = np.diff(starts, append=codes.shape[1])
    short = np.flatnonzero(lengths < _SHORTEST_LEVEL)
    joined = np.zeros(len(starts), bool)
    for first, following in pairwise(short):
        if lengths[first:following].max() < _LONGEST_BRIDGE:
            joined[first + 1 : following + 1] = True
    return np.split(codes, starts[~joined][1:], axis=1)
