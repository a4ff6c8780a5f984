"""One box in three roles. `Box` stands for a vendor's driver, and plays on the simulated device.

In a station file, list the box first, and then each role with ``init: {box: box}``.
"""

import numpy as np
from qcodes.station import Station

import hpf_lab
from hpf_drivers import (
    AWG,
    Acquisition,
    AwgLimits,
    ControllerLimits,
    Digitizer,
    DigitizerLimits,
    FeedbackController,
    InstrumentError,
    VirtualInstrument,
    connected,
)
from hpf_sim import SimulatedDevice

RATE = 200e6


class Box(VirtualInstrument):
    """Holds the connection. One program plays the pulses, averages and looks up."""

    def __init__(self, name, device="device", **kwargs):
        self.device = connected(name, device, SimulatedDevice)
        self.program, self.running = None, False
        super().__init__(name, **kwargs)

    def upload(self, sequence, windows, shots):
        """A real driver translates each segment's waveforms, trigger and lookups here."""
        self.program = sequence, windows, shots

    def results(self):
        if not self.running:
            raise InstrumentError(self.name, "timed out with no trigger")
        sequence, windows, shots = self.program

        def averaged(volts):
            means = np.array([volts[samples].mean(axis=0) for samples in windows], float)
            return (means[:, 0] + 1j * means[:, 1]).T

        return self.device.respond(sequence, shots, RATE, range(windows[-1].stop), averaged)


class OnTheBox:
    """What the three roles share. The program holds its shots, so `_load` sends nothing."""

    def __init__(self, name, box="box", **kwargs):
        self._box = connected(name, box, Box)
        super().__init__(name, self.declared, **kwargs)

    def _load(self, sequence):
        self._stop()

    def _stop(self):
        self._box.running = False


class BoxAWG(OnTheBox, AWG):
    declared = AwgLimits(RATE, output_range=1.0, max_segments=1024, max_samples=2**23)

    def _start(self):
        self._box.running = True

    def _is_running(self):
        return self._box.running

    def _shift_carrier(self, qubit, shift):
        self._box.device.qubits[qubit == "q2"].carrier_shift = shift


class BoxDigitizer(OnTheBox, Digitizer):
    declared = DigitizerLimits(RATE, 1.0, bits=14, max_record_length=500e-6, has_records=False)

    def _acquire(self, sequence, shots, records, start):
        self._box.upload(sequence, self.window_samples(sequence), shots)
        start()
        return Acquisition(self._box.results())


class BoxController(OnTheBox, FeedbackController):
    declared = ControllerLimits(
        frozenset({"lookup"}),
        latency=200e-9,
        max_windows=16,
        max_bins=32,
        max_entries=512,
        max_window_lengths=16,
        steers_lookups=True,
        short_windows=True,
    )


def make_station():
    device, box = SimulatedDevice("device"), Box("box")
    roles = BoxAWG("awg"), BoxController("controller"), BoxDigitizer("digitizer")
    return Station(device, box, *roles, hpf_lab.Setup("setup"), default=False)


if __name__ == "__main__":
    print(hpf_lab.run(make_station(), "discrete", seed=1))
