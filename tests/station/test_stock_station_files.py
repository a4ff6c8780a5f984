"""A station file means to `load_station` what it means to QCoDeS, which is the reference here."""

import json
import warnings
from pathlib import Path

import pytest
import qcodes
from hypothesis import given
from hypothesis import strategies as st
from qcodes.instrument import Instrument
from qcodes.station import Station
from qcodes.utils import get_qcodes_path

import hpf_lab
from hpf_lab import InputError
from hpf_lab.station import file as station_file
from hpf_lab.station.parameters import modules_of
from hpf_lab.station.values import CommandLineText
from lab_instruments import Box, type_of

VALUES = [
    *("free: 5", "free: 5.0", "free: '5'", "free: 5 mV", "free: true", "free: null", "free: .inf"),
    *("free: [1, a, 2.5]", "free: {a: 1, 2: b}", "free: 2024-05-01", "free: 0x1F", "free: 1_000"),
    *("volts: 2", "volts: 1e-3", "rate: 1000000000", "rate: -.inf", "count: 9007199254740993"),
    *("clock: 500000000", "clock: UNDEFINED", "span: 1000", "span: auto", "text: '007'"),
    *("text: 5 mV", "text: µ", "flag: false", "flag: True", "points: [1, 2.5]"),
    *("output: on", "output: false", "output: 1", "first.v: 1", "channels[1].v: -2"),
    *("channels.v: 3", "channels.v: [1, 2.0]", "channels.ch2.v: 4"),
]
ENTRIES = {
    "one-sided limits": "parameters: {rate: {limits: [0, .inf]}, free: {limits: [-.inf, 3]}}",
    "limits on an integer": "parameters: {count: {limits: [0, 9], initial_value: 5}}",
    "wider limits": "parameters: {volts: {limits: [-50, 50], initial_value: 20}}",
    "attributes": "parameters: {volts: {initial_value: 2, unit: mV, label: Gate, scale: 2, "
    "offset: 1, post_delay: 0.001, inter_delay: 0.001, monitor: true}}",
    "a ramp": "parameters: {volts: {step: 0.5, initial_value: 2}}",
    "an alias": "parameters: {first.v: {alias: gate}, first.gate: {initial_value: 1}}",
    "scaled channels": "parameters: {channels.v: {scale: 0.1, initial_value: 30}}",
    "order": "parameters: {channels.v: {initial_value: 1}, first.v: {initial_value: 2}}",
    "delegates": "add_parameters: {field: {source: volts, scale: 0.1, limits: [0, 90], unit: T, "
    "initial_value: 50}, first.level: {source: 'channels[1].v', initial_value: 1}}",
    "a delegate's delegate": "add_parameters: {a: {source: count}, b: {source: a, "
    "initial_value: 3}}",
    "no source": "add_parameters: {bare: {label: Bare}}",
    "nothing to set": "parameters: {volts: {}}\n    init:",
    "arguments": "init: {slot: -1, level: 5, tag: 5 mV, extra: {1: [a, 1e-7], b: null}}",
    "more arguments": "init: {slot: null, level: .inf, extra: {ch1, ch2}}",
    "a name": "init: {name: other}\n    parameters: {volts: {initial_value: 1}}",
    "a connection": "address: bench-3\n    port: 5025\n    enable_forced_reconnect: true",
    "the old driver key": "driver: lab_instruments",
}
NESTED = "first: {v: {initial_value: 1}, offset: {unit: mV}}\n    count: {initial_value: 2}"


def written(entry, kind="Box", before=""):
    text = f"{before}instruments:\n  box:\n    type: lab_instruments.{kind}\n    {entry}\n"
    Path("s.yaml").write_text(text, encoding="utf-8")
    return text


def state(box):
    described = {
        f"{path}.{name}": [
            getattr(parameter, attribute, None)
            for attribute in (*station_file.ATTRIBUTES, "settable")
        ]
        + [repr(parameter.vals)]
        for path, module in modules_of("", box)
        for name, parameter in module.parameters.items()
    }
    arguments = {key: (value, type_of(value)) for key, value in box.given.items()}
    return box.name, box.sent, arguments, described


def by_qcodes(text):
    station = Station(default=False)
    with warnings.catch_warnings(action="ignore"):
        station.load_config(text)
    box = station.load_instrument("box")
    try:
        return state(box)
    finally:
        box.close()


def by_us(settings=None):
    with hpf_lab.load_station("s.yaml", settings) as station:
        json.dumps(station.snapshot(), cls=qcodes.utils.NumpyJSONEncoder)
        return state(*station.components.values())


def sent(settings=None):
    return [(path, value) for path, value, _ in by_us(settings)[1]]


@pytest.mark.parametrize("line", VALUES)
def test_a_value_arrives_as_in_qcodes_from_the_file_and_from_the_command_line(line):
    path, value = line.split(": ", 1)
    expected = by_qcodes(written(f"parameters:\n      {path}:\n        initial_value: {value}"))
    assert expected[1]
    assert by_us() == expected
    written("")
    assert by_us({f"box.{path}": CommandLineText(value)}) == expected


@given(st.integers() | st.floats(allow_nan=False) | st.booleans() | st.text(max_size=8))
def test_any_plain_value_arrives_as_in_qcodes(value):
    text = written(f"parameters: {{free: {{initial_value: {json.dumps(value)}}}}}")
    assert by_us() == by_qcodes(text)


@pytest.mark.parametrize("feature", ENTRIES)
def test_an_entry_means_what_it_does_in_qcodes(feature):
    expected = by_qcodes(written(ENTRIES[feature]))
    assert by_us() == expected


def test_every_key_of_qcodes_schema_is_known():
    path = Path(get_qcodes_path("dist", "schemas"), "station-template.schema.json")
    schema = json.loads(path.read_text(encoding="utf-8"))
    (entry,) = schema["properties"]["instruments"]["patternProperties"].values()
    assert set(entry["properties"]) == set(station_file.INSTRUMENT_KEYS)
    assert set(qcodes.station.PARAMETER_ATTRIBUTES) == set(station_file.ATTRIBUTES)
    station_file.read_station_file(Path(get_qcodes_path("dist/tests/station/example.station.yaml")))


def test_channels_may_be_nested_under_the_instrument():
    flat = "parameters: {first.v: {initial_value: 1}, first.offset: {unit: mV}, count: {initial_value: 2}}"  # noqa: E501
    # QCoDeS reads the nested form from 0.62.
    knows_it = hasattr(qcodes.station, "INSTRUMENT_CONFIG_RESERVED_KEYS")
    expected = by_qcodes(written(NESTED if knows_it else flat))
    written(NESTED)
    assert by_us() == expected


def test_a_factory_and_shared_parts_load():
    shared = "defaults: &gate {limits: [0, 1], initial_value: 0.5}\n"
    text = written("parameters: {volts: {<<: *gate, unit: mV}, first.v: *gate}", "make_box", shared)
    assert by_us() == by_qcodes(text)


def test_a_value_may_rely_on_limits_that_an_earlier_one_sets():
    entry = "parameters: {range: {initial_value: 100}, volts: {initial_value: 50}}"
    expected = by_qcodes(written(entry, "Source"))
    assert by_us() == expected
    with pytest.raises(InputError, match=r"line 4: box.volts: 50 is invalid"):
        by_us({"box.range": 10})


def test_with_fixed_limits_nothing_is_sent_before_a_wrong_value_is_refused(monkeypatch):
    written("parameters: {output: {initial_value: on}, volts: {initial_value: 50}}")
    received = []
    monkeypatch.setattr(
        Box, "close", lambda box: (received.append(box.sent), Instrument.close(box))
    )
    with pytest.raises(InputError, match="50 is invalid"):
        by_us()
    assert received == [[]]


@pytest.mark.parametrize(
    ("path", "text", "value"),
    [
        ("clock", "500 MS/s", 500_000_000),
        ("span", "1 kHz", 1000),
        ("count", "1e6", 1_000_000),
        ("volts", "5 mV", 0.005),
        ("text", "007", "007"),
        ("text", "#3: left", "#3: left"),
        ("channels.v", "5 mV", 0.005),
    ],
)
def test_text_that_qcodes_would_refuse_is_given_the_parameters_type(path, text, value):
    written("")
    for given_as in (str, CommandLineText):
        *_, (_, arrived, kind) = by_us({f"box.{path}": given_as(text)})[1]
        assert (arrived, kind) == (value, type(value))


def test_text_from_python_stays_text_where_it_may():
    written("")
    assert sent({"box.free": "5"}) == [("box.free", "5")]


def test_a_setting_replaces_the_files_value_and_has_the_last_word():
    written("parameters: {volts: {initial_value: 9}, output: {initial_value: on}}")
    assert sent({"box.volts": 1}) == [("box.volts", 1), ("box.output", 1)]
    written("parameters: {first.v: {initial_value: 1}, channels.v: {initial_value: 2}}")
    assert dict(sent({"box.channels[0].v": 3})) == {"ch1.v": 3, "ch2.v": 2}


def test_a_preset_is_set_first(monkeypatch):
    make = Box.__init__
    monkeypatch.setattr(
        Box, "__init__", lambda box, name: (make(box, name), box.setting(box, "preset"))[0]
    )
    written("parameters: {volts: {initial_value: 1}}")
    order = [path for path, _ in sent({"box.count": 2, "box.preset": "warm"})]
    assert order == ["box.preset", "box.volts", "box.count"]


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("paramters: {volts: {initial_value: 1}}", "line 4: unknown key .* mean 'parameters'"),
        ("inti: {slot: 1}", "line 4: unknown key 'inti'. Did you mean 'init'"),
        ("adress: x", "Did you mean 'address'"),
        ("first: {v: 1}", r"write this as v: \{initial_value: 1\}"),
        ("parameters: {'channels[2].v': {unit: V}}", r"Did you mean 'box.channels\[1\].v'"),
        ("parameters: {channels.v: {initial_value: 6}}", "6 is invalid"),
        ("parameters: {channels.v: {initial_value: [1, 6]}}", "6 is invalid"),
        ("parameters: {channels.v: {initial_value: [1, 2, 3]}}", "one value or 2, not 3"),
        ("parameters: {volts: {limits: [1, 1]}}", r"limits takes \[lowest, highest\]"),
        ("parameters: {volts: {step: -1}}", "line 4: step"),
        ("add_parameters: {channels.w: {source: volts}}", "not one instrument or channel"),
        ("add_parameters: {volts: {source: count}}", "cannot add box.volts"),
        ("add_parameters: {w: {source: volt}}", "Did you mean 'box.volts'"),
        ("init: {name: 2 boxes}", "name takes letters"),
    ],
)
def test_a_mistake_is_named(entry, words):
    written(entry)
    with pytest.raises(InputError, match=words):
        by_us()
    assert not Instrument.exist("box")


def test_several_files_load_as_one_from_qcodes_folder(monkeypatch):
    written("")
    Path("lab").mkdir()
    Path("s.yaml").rename("lab/s.yaml")
    monkeypatch.setitem(qcodes.config.station, "default_folder", "lab")
    with hpf_lab.load_station(["simulated", "s.yaml"]) as station:
        assert {"awg", "box"} <= set(station.components)
    with pytest.raises(InputError, match="'box' is also at"):
        hpf_lab.load_station(["s.yaml", "s.yaml"])


def test_an_instrument_made_of_others_is_given_the_station():
    Path("s.yaml").write_text(
        written("")
        + "  chip:\n    type: qcodes.instrument.delegate.DelegateInstrument\n"
        + "    init: {parameters: {gate: [box.volts]}}\n"
    )
    with hpf_lab.load_station("s.yaml", {"chip.gate": 2}) as station:
        assert station.box.volts() == 2


def test_an_instrument_loaded_again_has_its_values_and_closes_with_the_station():
    written("enable_forced_reconnect: true\n    parameters: {volts: {initial_value: 5 mV}}")
    with hpf_lab.load_station("s.yaml") as station:
        first = station.box
        assert station.load_box() is not first
        assert station.box.volts() == 0.005
    assert not Instrument.exist("box")


@pytest.mark.parametrize("labs", [None, "the lab's monitor"])
def test_the_monitor_starts_if_configured_but_never_in_place_of_the_labs(monkeypatch, labs):
    class Monitor:
        running = labs

        def __init__(self, *parameters):
            Monitor.running, self.names = self, [each.name for each in parameters]

        def stop(self):
            Monitor.running = None

    monkeypatch.setattr("hpf_lab.station.loading.Monitor", Monitor)
    monkeypatch.setattr("qcodes.station.Monitor", Monitor)
    monkeypatch.setitem(qcodes.config.station, "use_monitor", True)
    written("parameters: {volts: {monitor: true}, count: {monitor: false}}")
    with hpf_lab.load_station("s.yaml"):
        assert Monitor.running is labs if labs else Monitor.running.names == ["volts"]
    assert Monitor.running is labs
