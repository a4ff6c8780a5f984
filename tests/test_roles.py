"""The roles' own logic, on drivers that only note what reaches them."""

import numpy as np
import pytest

from hpf_drivers import AWG, AwgLimits, LimitError, Segment, Sequence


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
