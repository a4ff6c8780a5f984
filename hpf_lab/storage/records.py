"""Raw records, and their compact stored form."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpf_drivers import DigitizerLimits, InputError

from .._base.versioned import Stored
from .files.text import PathLike
from .reading import DEFAULT_DATABASE, StoredRun, open_run
from .shots import ShotsRun


@dataclass(frozen=True, eq=False)
class Records:
    """A block of raw records: I + iQ in volts, shape (shots, samples), from the table's start."""

    volts: NDArray[np.complex64]
    sample_rate: float


class RecordScale(Stored):
    """volts = (code + shift) · volts_per_code, for 16-bit codes that lose none of the ADC's."""

    sample_rate: float
    volts_per_code: float
    shift: float

    @classmethod
    def of(cls, limits: DigitizerLimits) -> Self:
        # An ADC's levels lie half a step from zero. With bits to spare, that is a whole code.
        spare = max(16 - limits.bits, 0)
        step = 2 * limits.input_range / ((1 << (16 - spare)) - 1)
        return cls(
            sample_rate=limits.sample_rate,
            volts_per_code=step / 2**spare,
            shift=0 if spare else 0.5,
        )

    def encode(self, volts: NDArray[np.complex64]) -> NDArray[np.int16]:
        """Shape (shots, samples, 2)."""
        codes = volts.view(np.float32).reshape(*volts.shape, 2) / np.float32(self.volts_per_code)
        codes -= np.float32(self.shift)
        return np.clip(np.rint(codes, out=codes), -32768, 32767, out=codes).astype(np.int16)

    def decode(self, codes: NDArray[np.int16]) -> Records:
        pairs = (codes.astype(np.float32) + np.float32(self.shift)) * np.float32(
            self.volts_per_code
        )
        return Records(pairs.view(np.complex64)[..., 0], self.sample_rate)


def records_run(stored: StoredRun) -> StoredRun:
    """The run that holds the raw records of ``stored``, which may be that run itself."""
    if stored.kind == "records":
        return stored
    shots = ShotsRun.of(stored).stored
    if "records" not in shots.metadata:
        raise InputError(f"run {stored.run_id} has no raw records: take it with --raw")
    return shots.other(shots.metadata["records"])


def _codes(raw: StoredRun) -> Iterator[NDArray[Any]]:
    """Blocks of shape (shots, samples, 2). QCoDeS' netCDF file keeps only their flat values."""
    if raw.moved is None:
        return raw.blocks("record")
    shots = ShotsRun.of(raw) if raw.has(raw.metadata["source"]) else None
    # A run that stopped early may hold one block of records more than it has shots.
    if shots is None or raw.partial:
        raise InputError(
            f"QCoDeS moved the raw records of run {raw.run_id} to {raw.moved.path}, as one flat "
            "list that only a complete run's shots can divide. Use the database that they came from"
        )
    block, count = shots.record.block, len(shots.stored.values("setting"))
    return iter(raw.values("record").reshape(count // block, block, -1, 2))


def blocks_of(raw: StoredRun) -> Iterator[Records]:
    """The records in ``raw``, a run of the kind ``records``."""
    return map(RecordScale.model_validate_json(raw.metadata["scale"]).decode, _codes(raw))


def record_blocks(run: ShotsRun) -> Iterator[Records]:
    return blocks_of(run.stored.other(run.stored.metadata["records"]))


def load_records(run: int | str, db: PathLike = DEFAULT_DATABASE) -> Iterator[Records]:
    """Read the raw records of a run that was taken with ``raw=True``.

    Args:
        run: Its id or its GUID.
        db: The database, which may be read-only.

    Yields:
        One block of shots after another.
    """
    with open_run(run, db) as stored:
        yield from blocks_of(records_run(stored))
