"""Pre-flight on QCoDeS' own drivers of microwave sources, each served by a plain SCPI emulator."""

from contextlib import ExitStack, closing

import pytest
from qcodes.instrument import Instrument
from qcodes.instrument_drivers import HP, Keysight, agilent, stanford_research

from hpf_drivers import InputError
from hpf_drivers.source import Source
from hpf_sim.rack.scpi import ScpiEmulator

# The driver, then the short headers of its output switch, its power and its other settings.
DRIVERS = {
    "N5183B": (Keysight.KeysightN5183B, "OUTP:STAT", "SOUR:POW", "SOUR:FREQ PULM:STAT"),
    "E8257D": (agilent.AgilentE8257D, "OUTP", "POW:AMPL", "FREQ:CW"),
    "E8267C": (agilent.AgilentE8267C, "OUTP", "POW", "FREQ FREQ:MODE OUTP:MOD"),
    "83650A": (
        HP.HP83650A,
        "POW:STAT",
        "SOUR:POW",
        "FREQ:CW FREQ:MODE AM:STAT FM:STAT PULS:STAT",
    ),
    "SG384": (stanford_research.SG384, "ENBR", "AMPR", "FREQ MODL TYPE"),
}


@pytest.fixture
def source_of():
    with ExitStack() as made:

        def make(model):
            driver, output, power, others = DRIVERS[model]
            box = made.enter_context(closing(ScpiEmulator("box", f"maker,{model},0,0")))
            box.handlers["*OPT?"] = lambda *_: "520,UNW"
            box.handlers["DIAG:CPU:INFO:OPT:DET?"] = lambda *_: "520"
            box.settings = dict.fromkeys(others.split(), ("0", None))
            box.settings |= dict.fromkeys(("SOUR:FREQ", "FREQ", "FREQ:CW"), ("4e9", None))
            box.settings |= {"FREQ:MODE": ("CW", None), output: ("1", None), power: ("0", None)}
            options = {"visalib": "@py", "terminator": "\n", "device_clear": False, "timeout": 2}
            stock = made.enter_context(closing(driver("stock", box.address(), **options)))
            return Source("awg", "stock"), stock

        yield make


def statuses(source, modulates=False):
    return {x.item.removeprefix("stock "): x.status for x in source.preflight(modulates)}


@pytest.mark.parametrize("model", DRIVERS)
def test_an_output_that_is_off_is_a_fault_and_the_power_is_a_condition(source_of, model):
    source, stock = source_of(model)
    assert "fault" not in statuses(source).values()
    assert statuses(source)["output"] == "ok"
    stock.write(f"{DRIVERS[model][2]} -7")
    assert source.conditions() == {"stock power (dBm)": -7}
    stock.write(f"{DRIVERS[model][1]} 0")
    assert statuses(source)["output"] == "fault"


@pytest.mark.parametrize(
    ("model", "commands", "modulates", "item", "status"),
    [
        ("N5183B", ["PULM:STAT 1"], False, "pulse modulation", "warning"),
        ("N5183B", [], True, "I/Q modulation", "warning"),
        ("E8267C", ["FREQ:MODE LIST"], False, "frequency mode", "fault"),
        ("E8267C", ["OUTP:MOD 0"], True, "I/Q modulation", "fault"),
        ("83650A", ["FM:STAT 1"], False, "frequency modulation", "warning"),
        ("SG384", ["MODL 1", "TYPE 6"], True, "I/Q modulation", "ok"),
        ("SG384", ["MODL 1", "TYPE 0"], True, "I/Q modulation", "fault"),
        ("SG384", ["MODL 1", "TYPE 0"], False, "AM modulation", "warning"),
    ],
)
def test_modulations_and_sweeps_are_judged(source_of, model, commands, modulates, item, status):
    source, stock = source_of(model)
    for command in commands:
        stock.write(command)
    assert statuses(source, modulates)[item] == status


def test_a_source_needs_a_frequency_and_what_else_it_lacks_is_listed_as_not_checked():
    with closing(Instrument("stock")) as stock:
        with pytest.raises(InputError, match="stock has no frequency"):
            Source("awg", "stock")
        stock.add_parameter("frequency", set_cmd=None, initial_value=5e9)
        findings = Source("awg", "stock").preflight(modulates=True)
    unchecked = {x.item: x.status for x in findings if x.found == "not checked"}
    items = ("power", "output", "I/Q modulation", "reference")
    assert unchecked == {f"stock {item}": "warning" for item in items}
