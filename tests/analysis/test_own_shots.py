"""Tomography and selection of a lab's arrays, on shots drawn from states that are known."""

import numpy as np
import pytest

import hpf_lab
import reference
from drawn_shots import ALL, APART, JOINT, NINE, STATE, shots
from hpf_lab import InputError
from reference import within_errors


@pytest.mark.parametrize(("pairs", "levels"), [(ALL, JOINT), (NINE, APART)], ids=["joint", "apart"])
def test_a_random_state_and_target_come_back_from_shuffled_shots(pairs, levels):
    random = np.random.default_rng(3)
    rho, ket = reference.random_state(random, 2), random.normal(size=(4, 2)) @ [1, 1j]
    found = hpf_lab.tomography(*shots(rho, pairs, levels, 0.3, 2000), ket)
    truth = (ket.conj() @ rho @ ket).real / np.vdot(ket, ket).real
    assert within_errors(found.fidelity, truth, found.fidelity_error)
    assert np.abs(found.state - rho).max() < 0.04
    assert found.goodness_of_fit > 1e-3


def test_channels_count_by_their_noise():
    readouts, pulses, references = shots(STATE, ALL, np.hstack([JOINT, JOINT]), np.array([0.3, 4]))
    both = hpf_lab.tomography(readouts, pulses, references)
    summed = hpf_lab.tomography(
        readouts.sum(axis=1), pulses, {name: x.sum(axis=1) for name, x in references.items()}
    )
    assert within_errors(both.fidelity, 0.85, both.fidelity_error)
    assert both.fidelity_error < summed.fidelity_error / 2.5


def test_warm_references_are_undone_and_uncertain_pulses_widen_the_error():
    data = shots(STATE, ALL, JOINT, 0.25, 2000, excited=0.04)
    naive, told = hpf_lab.tomography(*data), hpf_lab.tomography(*data, excited_population=0.04)
    assert naive.fidelity > 0.85 + 8 * naive.fidelity_error
    assert within_errors(told.fidelity, 0.85, told.fidelity_error)
    doubted = hpf_lab.tomography(*data, excited_population=0.04, pulse_error=0.1)
    assert doubted.fidelity_error > 1.3 * told.fidelity_error
    assert doubted.fidelity_bound < told.fidelity_bound


def test_mislabelled_pulses_fit_poorly():
    readouts, pulses, references = shots(reference.PLUS, ALL, JOINT, 0.25)
    pulses[(pulses == ["Y90", "Y90"]).all(axis=1)] = "-Y90"
    assert "no state explains" in str(hpf_lab.tomography(readouts, pulses, references))


def test_an_incomplete_set_is_refused_by_what_it_lacks():
    no_x = [pair for pair in ALL if "Y90" not in pair[0]]
    with pytest.raises(InputError, match=r"XI(.|\n)*Y90"):
        hpf_lab.tomography(*shots(STATE, no_x, JOINT, 0.25, 50))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda r, p, refs: (r[1:], p, refs), "pulses must have the shape"),
        (lambda r, p, refs: (r * np.nan, p, refs), "NaN"),
        (lambda r, p, refs: (r, np.char.lower(p), refs), "unknown pulse"),
        (lambda r, p, refs: (r, p, {"00": refs["00"]}), "01, 10, 11 are missing"),
        (lambda r, p, refs: (np.hstack([r, r]), p, refs), "channels"),
        (lambda r, p, refs: (r, p, refs, [1, 0]), "ket"),
        (lambda r, p, refs: (np.ma.masked_less(r, 0), p, refs), "masked entries"),
        (lambda r, p, refs: (p, p, refs), "array of numbers"),
        (lambda r, p, refs: (r[..., None], p, refs), "readouts must have the shape"),
        (lambda r, p, refs: (r, [["I"], *p[1:].tolist()], refs), "two names for every shot"),
        (lambda r, p, refs: (r, p, list(refs.values())), "must map each"),
        (lambda r, p, refs: (r, p, refs | {"02": r}), "unknown state '02'"),
        (lambda r, p, refs: (r, p, refs | {"11": r[:2]}), "11 has 2 shots"),
        (lambda r, p, refs: (r, p, dict.fromkeys(refs, r * 0)), "the same for all four"),
        (
            lambda r, p, refs: (r, p, refs | {"10": refs["00"], "11": refs["01"]}),
            "no pulses can",
        ),
    ],
)
def test_malformed_arrays_are_named(spoil, words):
    with pytest.raises(InputError, match=words):
        hpf_lab.tomography(*spoil(*shots(STATE, ALL, JOINT, 0.25, 5)))


def test_selection_takes_a_labs_arrays():
    assert list(hpf_lab.select_by_median([5.1, 9, 4.8, 0], centre=5)) == [True, False, True, False]
    device = hpf_lab.Device(1e6)
    records = np.outer([1, 0, -1, 0.1], np.ones(200)) * 0.02 + 0.3
    kept = hpf_lab.select_by_filter(
        records, 100e6, hpf_lab.FeedbackTable(2e-6), device, signal_gain=0.02, signal_offset=0.3
    )
    assert list(kept) == [False, True, False, True]


@pytest.mark.parametrize("name", ["excited_population", "pulse_error"])
@pytest.mark.parametrize("value", [4, -0.01, (0.01, 0.02, 0.03)])
def test_an_imperfection_is_a_small_share_for_one_qubit_or_both(name, value):
    with pytest.raises(InputError, match=f"{name} takes a number from 0 to 0.3"):
        hpf_lab.tomography(*shots(STATE, NINE, APART, 0.3, each=20), **{name: value})
