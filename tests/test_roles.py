"""The roles' own logic, on drivers that only note what reaches them."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest

from hpf_drivers import AWG, AwgLimits, FeedbackTable, LimitError, Rig, Segment, Sequence, Window


class NotingAWG(AWG):
    def __init__(self, name):
        super().__init__(name, AwgLimits(1e9, 0.5, 10, 10_000))
        self.offsets = []

    def _set_offset(self, qubit, offset):
        self.offsets.append((qubit, offset))

    def _load(self, sequence): ...
    def _start(self): ...
    def _stop(self): ...
    def _is_running(self): ...


class NullingAWG(NotingAWG):
    nulls_tone = True


class LabAWG(NullingAWG):
    def _set_offset(self, qubit, offset):
        self.offsets.append(({"q1": "q1", "q2": "q2"}[qubit], offset))


@pytest.fixture
def awg(request):
    made = request.param("noting_awg")
    yield made
    made.close()


@pytest.mark.parametrize("awg", [NotingAWG, LabAWG], indirect=True)
def test_a_driver_that_knows_only_the_qubits_is_never_given_the_tones_offset(awg):
    awg.readout.offset_x(0.0)
    with pytest.raises(LimitError, match="steady offset on the tone"):
        awg.readout.offset_y(0.01)
    awg.q1.offset_y(0.01)
    assert awg.offsets == [("q1", 0.01j)]
    assert awg.readout.offset == 0


@pytest.mark.parametrize("awg", [NullingAWG], indirect=True)
def test_the_tones_offset_counts_against_the_range_and_is_taken_off_on_closing(awg):
    awg.readout.offset_x(0.02)
    awg.readout.offset_y(-0.03)
    assert awg.offsets[-1] == ("readout", 0.02 - 0.03j)
    with pytest.raises(LimitError, match="readout_i with its offset"):
        awg.check(Sequence(1e9, (Segment({"readout_i": np.full(100, 0.49)}),), ((0, 1e-8),)))
    offsets = awg.offsets
    awg.close()
    assert offsets[-1] == ("readout", 0)


def test_the_example_of_one_box_feeds_back_and_counts_its_fridge_time():
    station = runpy.run_path(Path(__file__).parents[1] / "examples" / "own_box.py")[
        "make_station"
    ]()
    rig = Rig(station.awg, station.digitizer, station.controller)
    try:
        rig.controller.signal_gain(1.0)
        for qubit, volts in zip(rig.controller.qubits, (0.283, 0.327), strict=True):
            qubit.pi_area(volts * 20e-9)
        windows = (Window(0, 100e-9, [], [math.pi]),)
        table = FeedbackTable(320e-9, windows=windows, latency=200e-9, pulse_length=20e-9)
        segment = Segment({"readout_i": np.repeat([0.0, 0.2], [64, 80])}, trigger=320e-9)
        means = []
        for played in (None, table):
            rig.load(Sequence(200e6, (segment,), ((0, 400e-9),), 1e-4, played))
            means.append(rig.acquire(500).means.mean() - station.device.signal_offset())
        assert means[1] / means[0] == pytest.approx(-1, abs=0.1)
        assert rig.awg.played_time == pytest.approx(1000 * 100.72e-6)
    finally:
        for instrument in list(station.components.values())[::-1]:
            instrument.close()
