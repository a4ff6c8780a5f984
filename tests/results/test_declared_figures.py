"""The catalogue of figures, and a calibration's views of them."""

import re
from dataclasses import replace
from pathlib import Path

import pytest

import hpf_lab
from hpf_lab import Device, Experiment, Figure, InputError, Settings
from hpf_lab.experiments.calibration.schedule import Recipe
from hpf_lab.experiments.calibration.step import declared_by
from hpf_lab.results.catalogue import CATALOGUE, Figures, UnknownFigureError
from hpf_lab.station.bench import Bench


def test_each_step_declares_what_it_gives_and_each_figure_is_in_the_catalogue(realistic):
    calibration = realistic
    settings = {"setup.target_k": 1e6, "setup.max_strength": 2}
    with hpf_lab.load_station(settings=settings) as station:
        bench = Bench(station)
        outline = Recipe(bench).outline(bench.nominal_figures() | calibration.known)
    found = {step.name: step.figures for step in calibration.steps}
    for step in (step for step in outline if isinstance(step, Experiment)):
        assert {*declared_by(step).gives, *declared_by(step).needs} <= CATALOGUE.keys()
        assert set(step.uses) <= Settings.model_fields.keys()
        assert found.get(step.name, {}).keys() <= set(declared_by(step).gives), step.name
    units = {name: x.unit for name, x in calibration.all_figures().items() if x}
    assert units == {name: CATALOGUE[name].unit for name in units}


def test_the_manual_defines_every_figure():
    page = (Path(__file__).parents[2] / "docs" / "calibrated-figures.md").read_text("utf-8")
    listed = dict(re.findall(r"(?m)^\| `(\w+)` \|[^|]*\| (.*) \|$", page))
    meanings = {re.sub("^q[12]_", "qN_", name): x.meaning for name, x in CATALOGUE.items()}
    assert listed == {name: x.replace("|", r"\|") for name, x in meanings.items()}, (
        "run python docs/list_figures.py"
    )


def test_a_figure_that_is_not_known_is_its_neutral_value_or_an_error_and_a_typo_is_neither():
    assert (Figures().q1.y_gain.value, Figures().q1.y_gain.is_known) == (1, False)
    with pytest.raises(UnknownFigureError, match="'q2_kappa' is not known"):
        _ = Figures().q2.kappa
    with pytest.raises(AttributeError):
        _ = Figures().loop_dealy


def test_the_printed_calibration_leads_with_a_dozen_figures_and_flags_a_doubtful_step(realistic):
    step = realistic["k"].step
    steps = [
        x.model_copy(update={"doubts": ["it bent"] * (x.name == step)}) for x in realistic.steps
    ]
    doubted = realistic.model_copy(update={"steps": steps})
    head, _, rest = str(doubted).partition("Further figures")
    assert re.search(r"Measurement +k .* \(doubtful\)\n", head)
    assert f"Doubtful step '{step}': it bent." in head and len(head.splitlines()) <= 15
    assert all(name in head + rest for name in realistic.all_figures())
    assert "it bent" in doubted._repr_html_()


CHANGES = {
    "k": 2e6,
    "eta": 0.7,
    "t1": (5e-6, float("inf")),
    "t_phi": (8e-6, 9e-6),
    "slow_dephasing_time": (7e-6, 7e-6),
    "link_dephasing": 0.2,
    "delay": 1e-8,
    "time_constant": 0.0,
    "thermal_population": (0.05, 0.0),
    "initial_population": (0.03, 0.01),
    "amplifier_time_constant": 3e-8,
    "cavities": replace(Device.realistic().cavities, transmission=1.0),
}


@pytest.mark.parametrize("name", CHANGES)
def test_assuming_applies_each_field_of_a_device_and_leaves_the_others(realistic, name):
    try:
        found = realistic.assuming(**{name: CHANGES[name]}).device()
    except InputError as refusal:
        assert name == "amplifier_time_constant" and "cannot hold" in str(refusal)
        return
    for field in CHANGES:
        expected = CHANGES[name] if field == name else getattr(realistic.device(), field)
        assert getattr(found, field) == (
            expected if field == "cavities" else pytest.approx(expected)
        )


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"cavities": None}, "cannot hold cavities"), ({"dealy": 0}, "Did you mean 'delay'")],
)
def test_assuming_refuses_what_it_cannot_apply(realistic, changes, words):
    with pytest.raises(InputError, match=words):
        realistic.assuming(**changes)


def test_figures_are_equal_whatever_their_history():
    assert Figure(value=1, step="a", timestamp=5) == Figure(value=1) != Figure(value=1, error=1)
