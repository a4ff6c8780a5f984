"""A Cluster with RF modules, which need no other instrument."""

from typing import Annotated, Any, Unpack

from qcodes.instrument import InstrumentBaseKWArgs

from ..errors import InputError, LimitError
from ..preflight import Finding
from ..validators import Hertz, Seconds
from . import settings
from .limits import OWN_FLIGHT
from .settings import ensure
from .transport import Link, module_in

SignedHertz = Annotated[float, "Hz", "signed"]
INTERMEDIATE_FREQUENCY = -100e6
"""It puts a mixer's leakage and its image above the qubit, away from the 1-2 transition."""

_LO_RANGE = (2e9, 18e9)
# Near 0 the oscillator's leakage would drive the qubit. The NCO itself ends at 500 MHz.
_NCO_RANGE = (20e6, 400e6)
# How far below its first transition a transmon's second may lie, with a pulse's width to spare.
_SECOND_TRANSITION = (100e6, 400e6)
# A mixer's corrections are taken to hold while its NCO moves by less than this.
_CORRECTIONS_HOLD = 25e6
# On RF modules the two lowest marker bits close the output switches.
_SWITCHES_CLOSED = 0b0011


class RFClusterLink(Link):
    """The QCM-RF and the QRM-RF that the three Qblox roles share.

    Each local oscillator stays at its port's frequency less ``intermediate_frequency``.
    Calibration moves the sequencers' own oscillators (NCOs), and closing moves them back.

    A mixer's corrections hold at one frequency only. Where the link finds an output at its
    frequency, it keeps the lab's. Where it has to move it, it runs the module's own mixer
    calibration before the first sequence, or moves it back if none is played.

    Args:
        name: The link's name in the station.
        cluster: The name of the ``qblox_instruments.Cluster`` in the station.
        drive_slot: A QCM-RF. Output 1 drives qubit 1, and output 2 qubit 2.
        readout_slot: A QRM-RF. Its output is the tone, and its input takes the amplified tone.
        q1_frequency: Qubit 1's frequency, as far as it is known.
        q2_frequency: The same for qubit 2.
        tone_frequency: Where calibration starts to look for the tone that balances the cavities.
        intermediate_frequency: From each local oscillator to its signal. A positive one puts the
            mixer's image below the qubit, where it can drive the 1-2 transition.
        own_flight: The Cluster's own time of flight, from an output to an input through the
            shortest cable. The windows open that much later, and the latency grows by it.
    """

    def __init__(
        self,
        name: str,
        cluster: str,
        drive_slot: int,
        readout_slot: int,
        q1_frequency: Hertz,
        q2_frequency: Hertz,
        tone_frequency: Hertz,
        intermediate_frequency: SignedHertz = INTERMEDIATE_FREQUENCY,
        own_flight: Seconds = OWN_FLIGHT / 1e9,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        drive = module_in(name, cluster, drive_slot, "QCM-RF")
        qrm = module_in(name, cluster, readout_slot, "QRM-RF")
        self.nominal = {"q1": q1_frequency, "q2": q2_frequency, "readout": tone_frequency}
        """The station file's frequency of each output, in Hz."""
        self._wanted = dict(self.nominal)
        self._corrected_at: dict[str, tuple[float, float]] = {}
        """The LO and the NCO that each output's corrections are for, if it has left them."""
        self._lo_frequencies = {x: f - intermediate_frequency for x, f in self.nominal.items()}
        for output, frequency in self._lo_frequencies.items():
            if not _LO_RANGE[0] <= frequency <= _LO_RANGE[1]:
                raise InputError(
                    f"{name}: the {output} oscillator would be at {frequency / 1e9:g} GHz, but it "
                    f"runs from {_LO_RANGE[0] / 1e9:g} to {_LO_RANGE[1] / 1e9:g} GHz"
                )
        _require_nco_range(f"{name}: intermediate_frequency", intermediate_frequency)
        self._los = {"q1": (drive, "out0"), "q2": (drive, "out1"), "readout": (qrm, "out0_in0")}
        outputs = {
            "q1": (drive.sequencers[0], "out0"),
            "q2": (drive.sequencers[1], "out1"),
            "q1 offset": (drive.sequencers[2], "out0"),
            "q2 offset": (drive.sequencers[3], "out1"),
            "readout": (qrm.sequencers[0], "out0"),
        }
        super().__init__(name, cluster, [drive, qrm], outputs, "in0", own_flight, **kwargs)
        try:
            for output, frequency in self.nominal.items():
                self.tune(output, frequency)
        except BaseException:
            self.remove_instance(self)
            raise

    def _lo(self, output: str, parameter: str) -> Any:
        module, port = self._los[output]
        return module.parameters[f"{port}_lo_{parameter}"]

    def frequency(self, output: str) -> float:
        """Ask for the frequency of ``output`` (q1, q2 or readout), and return it in Hz."""
        with self._talking("asking for a frequency"):
            return float(self._lo(output, "freq").get() + self._outputs[output].nco_freq.get())

    def tune(self, output: str, frequency: float) -> None:
        """Put ``output`` (q1, q2 or readout) at ``frequency`` Hz, and read it back."""
        lo_frequency = float(round(self._lo_frequencies[output]))
        offset = frequency - lo_frequency
        _require_nco_range(f"{self.name}: the {output} NCO for {frequency:.0f} Hz", offset)
        # The integrators demodulate at the tone's own frequency.
        followers = (
            self._integrators if output == "readout" else [self._outputs[f"{output} offset"]]
        )
        with self._talking("tuning"):
            # Otherwise each change of frequency could redo the mixer's corrections.
            ensure(self._lo(output, "freq_cal_type_default"), "off")
            found = self._lo(output, "freq").get(), self._outputs[output].nco_freq.get()
            if abs(found[0] - lo_frequency) > 1 or abs(found[1] - offset) > _CORRECTIONS_HOLD:
                self._corrected_at.setdefault(output, found)
            ensure(self._lo(output, "freq"), lo_frequency)
            for sequencer in (self._outputs[output], *followers):
                ensure(sequencer.nco_freq_cal_type_default, "off")
                ensure(sequencer.nco_freq, float(offset))
        self._wanted[output] = frequency

    def _wiring_findings(self) -> list[Finding]:
        attenuators = {"q1": "out0_att", "q2": "out1_att", "readout": "out0_att"}
        findings = [
            Finding(
                f"{self._cluster.name} {output} output",
                f"{self.frequency(output) / 1e9:.9f} GHz, with "
                f"{self._los[output][0].parameters[attenuator].get()} dB of attenuation, kept",
            )
            for output, attenuator in attenuators.items()
        ]
        found = f"{self._qrm.in0_att()} dB of attenuation, kept"
        moved = ", ".join(self._corrected_at)
        corrections = f"a run renews those of {moved}, at another frequency" if moved else "kept"
        return [
            *findings,
            Finding(f"{self._cluster.name} input", found),
            Finding(f"{self._cluster.name} mixer corrections", corrections),
            self._image_finding(),
        ]

    def _image_finding(self) -> Finding:
        below = self.nominal["q1"] - self._lo_frequencies["q1"]
        near, far = _SECOND_TRANSITION
        return Finding.judged(
            f"{self.name} mixers' leakage and image",
            f"{-below / 1e6:+g} and {-2 * below / 1e6:+g} MHz from each qubit",
            not any(near <= distance <= far for distance in (below, 2 * below)),
            "That can drive the 1-2 transition. Make intermediate_frequency negative",
            "warning",
        )

    def _configure_wiring(self) -> None:
        for module in self._modules:
            settings.apply(module, {r"marker\d_inv_en": False})
        for sequencer in (*self._outputs.values(), *self._integrators):
            settings.apply(sequencer, settings.RF_SEQUENCER)
        for output, frequency in self._wanted.items():
            self.tune(output, frequency)
            ensure(self._lo(output, "en"), True)
            if output in self._corrected_at:
                self._calibrate_mixer(output)

    def _calibrate_mixer(self, output: str) -> None:
        """The markers hold the output's switch open meanwhile."""
        (module, port), sequencer = self._los[output], self._outputs[output]
        try:
            sequencer.connect_sequencer(self._ports[output])
            getattr(module, f"{port}_lo_cal")()
            sequencer.sideband_cal()
        finally:
            module.disconnect_outputs()
            module.stop_sequencer()
        settings.apply(sequencer, settings.SEQUENCER | settings.RF_SEQUENCER)
        del self._corrected_at[output]

    def _open_markers(self) -> None:
        for sequencer in self._outputs.values():
            ensure(sequencer.marker_ovr_value, _SWITCHES_CLOSED)

    def _release(self) -> None:
        for output, frequency in self.nominal.items():
            ensure(self._lo(output, "en"), False)
            self.tune(output, frequency)
        # Or the next link would find them in place, and trust corrections made elsewhere.
        for output, (lo_frequency, offset) in self._corrected_at.items():
            if _LO_RANGE[0] <= lo_frequency <= _LO_RANGE[1]:
                ensure(self._lo(output, "freq"), float(lo_frequency))
            ensure(self._outputs[output].nco_freq, float(offset))
        super()._release()


def _require_nco_range(what: str, frequency: float) -> None:
    lowest, highest = _NCO_RANGE
    if not lowest <= abs(frequency) <= highest:
        raise LimitError(
            f"{what} is {frequency / 1e6:g} MHz, but must be {lowest / 1e6:g} to "
            f"{highest / 1e6:g} MHz from the local oscillator, on either side"
        )
