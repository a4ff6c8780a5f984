"""A Rohde & Schwarz SGS100A that makes one qubit's carrier."""

from typing import Unpack

from qcodes.instrument import InstrumentBaseKWArgs

from hpf_drivers import InputError
from hpf_drivers.role import connected
from hpf_drivers.validators import Hertz

from ..device import SimulatedDevice
from .scpi import ScpiEmulator, within

_KEPT = {
    "0": "SOUR:PHAS OUTP:STAT IQ:STAT SOUR:PULM:STAT SOUR:IQ:IMP:STAT SOUR:IQ:IMP:LEAK:I "
    "SOUR:IQ:IMP:LEAK:Q SOUR:IQ:IMP:IQR SOUR:IQ:IMP:QUAD SOUR:PULM:DEL",
    "1e-6": "SOUR:PULM:DOUB:DEL SOUR:PULM:DOUB:WIDT SOUR:PULM:PER SOUR:PULM:WIDT",
    "INT": "SOUR:PULM:SOUR SOUR:ROSC:SOUR SOUR:LOSC:SOUR",
    "10MHZ": "SOUR:ROSC:OUTP:FREQ SOUR:ROSC:EXT:FREQ",
    "NORM": "SOUR:PULM:POL SOUR:PULM:TRIG:EXT:GATE:POL SOUR:OPM",
    "OFF": "CONN:REFL:OUTP",
    "SVAL": "CONN:TRIG:OMOD",
    "SING": "SOUR:PULM:MODE",
    "G50": "SOUR:PULM:TRIG:EXT:IMP",
    "POS": "SOUR:PULM:TRIG:EXT:SLOP",
    "AUTO": "SOUR:PULM:TRIG:MODE",
}


class SourceEmulator(ScpiEmulator):
    """Only its frequency reaches the device. Power and the RF switch are merely kept.

    Args:
        resonance: The frequency at which the qubit's detuning is the device's ``detuning``.
    """

    def __init__(
        self,
        name: str,
        qubit: str,
        resonance: Hertz,
        device: str = "device",
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        if qubit not in ("q1", "q2"):
            raise InputError(f"{name}: qubit must be q1 or q2, not {qubit!r}")
        self._qubit = connected(name, device, SimulatedDevice).qubits[qubit == "q2"]
        self._resonance = resonance
        super().__init__(name, "Rohde&Schwarz,SGS100A,emulated,0", **kwargs)
        self.settings = {
            key: (value, None) for value, keys in _KEPT.items() for key in keys.split()
        }
        self.settings["SOUR:POW"] = ("-30", within(-120, 25))
        self.settings["SOUR:FREQ"] = (repr(resonance), within(1e6, 20e9))
        self.handlers["SOUR:FREQ"] = self._tune

    def _tune(self, suffixes: list[int], argument: str, _: bytes) -> None:
        self._setting("SOUR:FREQ", suffixes, argument)
        self._qubit.carrier_shift = float(argument) - self._resonance
