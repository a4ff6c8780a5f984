"""What the hardware allows a design."""

import math
from dataclasses import dataclass

from hpf_drivers import InputError

MAX_WINDOWS = 10_000


@dataclass(frozen=True)
class Constraints:
    """Limits that a table is designed within. The defaults are those of ideal instruments.

    Attributes:
        latency: From the end of a window to its pulse, in s.
        grid: Every time is a multiple of this; 0 for none.
        max_bins: In a window, as ``max_entries`` is in a table.
        max_window_lengths: How many different lengths the windows may have.
        max_gain: Largest P, in 1/s.
        max_strength: Largest k(t), as a multiple of the calibrated k.
    """

    latency: float = 0.0
    pulse_length: float = 0.0
    grid: float = 0.0
    min_window: float = 0.0
    max_windows: int = MAX_WINDOWS
    max_bins: int = 1_000_000
    max_entries: int = 100_000_000
    max_window_lengths: int = MAX_WINDOWS
    max_gain: float = math.inf
    max_strength: float = 1.0

    def __post_init__(self) -> None:
        for name in ("latency", "pulse_length", "grid", "min_window"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} must be finite and not negative: {getattr(self, name):g}")
        if not 1 <= self.max_strength <= 100:
            raise InputError(f"max_strength must be from 1 to 100, not {self.max_strength:g}")

    @property
    def dead_time(self) -> float:
        return self.latency + self.pulse_length

    @property
    def shortest_window(self) -> float:
        return max(self.latency, self.min_window, self.grid)

    def floor(self, time: float) -> float:
        return math.floor(time / self.grid + 1e-6) * self.grid if self.grid else time

    def ceil(self, time: float) -> float:
        return -self.floor(-time) + 0.0

    def round(self, time: float) -> float:
        return self.floor(time + self.grid / 2)

    def equal_windows(self, duration: float, steps: int) -> list[float]:
        """The lengths of ``steps`` equal windows that, with their dead times, fill ``duration``."""
        if not 1 <= steps <= self.max_windows:
            raise InputError(f"steps must be from 1 to {self.max_windows} here, not {steps}")
        length = self.floor(duration / steps) - self.dead_time
        if length <= 0 or length < self.shortest_window * (1 - 1e-9):
            limit = "latency" if self.latency >= self.shortest_window else "shortest window"
            raise InputError(
                f"{steps} steps in {duration * 1e9:.6g} ns leave windows of "
                f"{max(length, 0) * 1e9:.6g} ns after {self.dead_time * 1e9:.6g} ns of latency "
                f"and pulse, which is shorter than the {limit} of "
                f"{self.shortest_window * 1e9:.6g} ns. Use fewer steps or a longer duration"
            )
        return [length] * steps
