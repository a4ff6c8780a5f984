"""Plots of tables, calibrations and results. Each returns a matplotlib figure, without pyplot."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure as _MatplotlibFigure

from hpf_drivers import FeedbackTable, InputError

from .analysis.result import Result
from .analysis.selection import Point
from .analysis.shots import Timing
from .analysis.tomography import Estimate
from .calibration import Calibration, FitRecord
from .files.text import PathLike, output_path, replacing
from .model.operators import Floats
from .model.prediction import Prediction

__all__ = [
    "plot_calibration",
    "plot_prediction",
    "plot_scan",
    "plot_selection",
    "plot_states",
    "plot_table",
    "plot_time",
    "plot_timing",
    "save_figure",
]

MICRO = 1e6
TIME_LABEL = "Time (µs)"
_BASIS = ("00", "01", "10", "11")
_AXIS_UNITS = {"s": (MICRO, "µs"), "1/s": (1 / MICRO, "1/µs"), "V": (1e3, "mV"), "": (1.0, "")}
_TIMING_ROWS = {
    "Qubit 1": ("q1_x", "q1_y"),
    "Qubit 2": ("q2_x", "q2_y"),
    "Tone": ("readout_i", "readout_q"),
    "Gain": ("gain1", "gain2"),
}
_WINDOWS_DRAWN = 6


class Figure(_MatplotlibFigure):
    """Shows itself in a notebook, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def panels(
    columns: int, rows: int = 1, width: float = 4.6, height: float = 3.4
) -> tuple[Figure, Any]:
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def check_drawable(path: PathLike | None) -> None:
    """Refuse a name that `save_figure` would, before any long work."""
    if path is not None:
        output_path(path, ".png", ".pdf", ".svg")


def save_figure(figure: Figure, path: PathLike) -> None:
    check_drawable(path)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=130)


def _label_simulated(figure: Figure, simulated: bool) -> Figure:
    if simulated:
        figure.suptitle("SIMULATED", x=0.995, ha="right", color="tab:red", fontsize="small")
    return figure


def _axis(label: str, unit: str) -> tuple[float, str]:
    scale, shown = _AXIS_UNITS.get(unit, (1.0, unit))
    return scale, f"{label} ({shown})" if shown else label


def plot_table(table: FeedbackTable) -> Figure:
    """The gain and the tone against time, and the angle of each window against ΔV."""
    figure, axes = panels(2 + bool(table.windows), width=4.0, height=3.1)
    edges = np.linspace(0, table.duration, 1001)
    times = (edges[1:] + edges[:-1]) / 2 * MICRO
    gain = table.gain.means(edges) if table.gain else np.zeros(len(times))
    axes[0].plot(times, gain / MICRO)
    axes[0].set(xlabel=TIME_LABEL, ylabel="Gain P (1/µs)")
    if not table.gain:
        note = "feedback on the estimated state" if table.estimator else "no gain curve"
        axes[0].text(0.5, 0.7, note, ha="center", transform=axes[0].transAxes)
    axes[1].fill_between(times, table.strengths(edges), step="mid", alpha=0.5)
    axes[1].set(xlabel=TIME_LABEL, ylabel="Measurement strength k(t)/k", ylim=(0, None))
    drawn = np.unique(np.linspace(0, len(table.windows) - 1, _WINDOWS_DRAWN).round().astype(int))
    for index in drawn if table.windows else ():
        window = table.windows[index]
        reach = 1.15 * max(np.abs(window.edges).max(initial=0.0), 1.0)
        bounds = [-reach, *window.edges, reach]
        axes[2].stairs(window.angles / math.pi, bounds, baseline=None, label=f"window {index + 1}")
    if table.windows:
        axes[2].set(xlabel="ΔV", ylabel="Angle θ/π")
        axes[2].legend(fontsize="small")
    return figure


def plot_timing(timing: Timing) -> Figure:
    """One shot: every channel, the gate, the digitizer's windows and the feedback pulses."""
    figure = Figure((9.2, 6.0), layout="constrained")
    axes = figure.subplots(len(_TIMING_ROWS) + 1, sharex=True)
    for ax, (label, channels) in zip(axes, _TIMING_ROWS.items(), strict=False):
        for channel in channels:
            times, volts = timing.channels[channel]
            ax.step(
                MICRO * np.array([0, *times]),
                1e3 * np.array([0, *volts]),
                where="post",
                label=channel,
            )
        for number, span in enumerate(timing.feedback_pulses if label.startswith("Qubit") else ()):
            name = "looked up" if number == 0 else None
            ax.axvspan(*np.multiply(span, MICRO), color="tab:green", alpha=0.6, label=name)
        ax.set_ylabel(f"{label} (mV)")
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", frameon=False)
    times, levels = timing.channels["gate"]
    axes[-1].fill_between(
        np.multiply(times, MICRO), 1.1, 1.1 + 0.8 * np.array(levels), step="post", color="0.6", lw=0
    )
    spans = [(start * MICRO, (stop - start) * MICRO) for start, stop in timing.windows]
    colours = ["tab:blue"] * (len(spans) - 1) + ["tab:red"]
    axes[-1].broken_barh(spans, (0.1, 0.8), facecolors=colours, edgecolor="white")
    axes[-1].set(xlabel=TIME_LABEL, yticks=[0.5, 1.5], yticklabels=["ΔV, readout", "Gate"])
    return figure


def _plot_fit(ax: Axes, fit: FitRecord) -> None:
    scale, label = _axis(fit.x_label, fit.x_unit)
    x = scale * np.array(fit.x)
    for number, trace in enumerate(fit.traces):
        colour = f"C{number}"
        ax.errorbar(x, trace.measured, trace.errors, fmt="o", ms=3, color=colour, label=trace.label)
        ax.plot(x, trace.fitted, color=colour, lw=1)
    if fit.logarithmic:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(x[x > 0].min())), linscale=0.6)
    quality = "" if fit.reduced_chi_square is None else f", χ²/dof = {fit.reduced_chi_square:.1f}"
    ax.set_title(fit.name + quality, fontsize="medium")
    ax.set_xlabel(label, fontsize="small")
    ax.set_ylabel(fit.y_label, fontsize="small")
    ax.tick_params(labelsize="small")
    if len(fit.traces) > 1:
        ax.legend(fontsize="x-small", ncols=1 + len(fit.traces) // 4)


def plot_calibration(calibration: Calibration) -> Figure:
    """Each step's points, joined by its fit."""
    figure, axes = panels(3, math.ceil(len(calibration.fits) / 3), width=3.9, height=2.6)
    for ax, fit in zip(axes, calibration.fits, strict=False):
        _plot_fit(ax, fit)
    for ax in axes[len(calibration.fits) :]:
        ax.remove()
    return _label_simulated(figure, calibration.simulated)


def _estimates(result: Result) -> dict[str, Estimate]:
    both = {"all shots": result.analysis.all_shots, "post-selected": result.postselected}
    return {name: estimate for name, estimate in both.items() if estimate}


def plot_states(result: Result) -> Figure:
    """The real and imaginary parts of the density matrix."""
    estimates = _estimates(result)
    figure, axes = panels(2 * len(estimates), width=2.7, height=2.9)
    parts = [
        (f"{name} ρ, {label}", part)
        for label, estimate in estimates.items()
        for name, part in (("Re", estimate.state.real), ("Im", estimate.state.imag))
    ]
    for ax, (title, part) in zip(axes, parts, strict=True):
        ax.imshow(part, cmap="RdBu_r", vmin=-0.5, vmax=0.5)
        for (row, column), value in np.ndenumerate(part):
            colour = "white" if abs(value) > 0.3 else "black"
            ax.text(column, row, f"{value:z.2f}", ha="center", va="center", color=colour, size=9)
        ax.set_title(title, fontsize="medium")
        ax.set(xticks=range(4), xticklabels=_BASIS, yticks=range(4), yticklabels=_BASIS)
    return _label_simulated(figure, result.simulated)


def _points(ax: Axes, x: Any, estimates: Sequence[Estimate], measure: str, **style: Any) -> None:
    values = [getattr(estimate, measure) for estimate in estimates]
    errors = [getattr(estimate, f"{measure}_error") for estimate in estimates]
    ax.errorbar(x, values, errors, **{"fmt": "o", "ms": 4, "capsize": 2, **style})


def _time_panels(time: Any, fidelity: Any, concurrence: Any) -> tuple[Figure, Any]:
    figure, axes = panels(2)
    for ax, label, curve in zip(
        axes, ("Fidelity", "Concurrence"), (fidelity, concurrence), strict=True
    ):
        ax.plot(np.multiply(time, MICRO), curve, color="C0", label="predicted, all shots")
        ax.set(xlabel=TIME_LABEL, ylabel=label)
    axes[0].axhline(0.5, color="0.6", ls=":", label="separable bound")
    return figure, axes


def plot_prediction(prediction: Prediction) -> Figure:
    figure, axes = _time_panels(prediction.time, prediction.fidelity, prediction.concurrence)
    axes[0].legend(fontsize="small")
    return figure


def plot_time(results: Sequence[Result]) -> Figure:
    """Fidelity and concurrence of runs against their durations, beside the prediction."""
    curves = [result.record.prediction for result in results]
    whole = curves[-1]
    if len(results) > 1 and results[0].table.protocol not in ("none", "continuous", "estimator"):
        # These tables depend on the duration, so the longest one does not predict the others.
        ends = [(curve.time[-1], curve.fidelity[-1], curve.concurrence[-1]) for curve in curves]
        figure, axes = _time_panels(*zip(*ends, strict=True))
    else:
        figure, axes = _time_panels(whole.time, whole.fidelity, whole.concurrence)
    times = [result.table.duration * MICRO for result in results]
    for ax, measure in zip(axes, ("fidelity", "concurrence"), strict=True):
        for number, name in enumerate(_estimates(results[0])):
            estimates = [_estimates(result)[name] for result in results]
            _points(ax, times, estimates, measure, color=f"C{number}", label=f"measured, {name}")
    axes[0].legend(fontsize="small")
    return _label_simulated(figure, results[0].simulated)


def _against_x(ax: Axes, points: list[Point], measure: str, **style: Any) -> None:
    _points(
        ax, [point.x for point in points], [point.estimate for point in points], measure, **style
    )


def plot_selection(result: Result) -> Figure:
    """The fidelity against the kept fraction and, for the filter, against its own prediction."""
    analysis = result.analysis
    if not analysis.curve:
        raise InputError(f"run {result.run_id} was not post-selected")
    figure, axes = panels(2)
    _against_x(axes[0], analysis.curve, "fidelity", fmt="o-")
    axes[0].set(xlabel="Kept fraction", ylabel="Fidelity by tomography", xlim=(0, 1.03))
    if analysis.filter_check:
        _against_x(axes[1], analysis.filter_check, "fidelity", label="equal groups of shots")
        axes[1].axline((0.5, 0.5), slope=1, color="0.6", ls=":", label="agreement")
        axes[1].set(xlabel="Fidelity by the filter", ylabel="Fidelity by tomography")
        axes[1].legend(fontsize="small")
    else:
        _against_x(axes[1], analysis.curve, "concurrence", fmt="o-")
        axes[1].set(xlabel="Kept fraction", ylabel="Concurrence", xlim=(0, 1.03))
    return _label_simulated(figure, result.simulated)


def plot_histograms(result: Result, delta_v: Floats, kept: Any, readout: Floats) -> Figure:
    """ΔV with the cut, and the tomography readout with its bins."""
    figure, axes = panels(2)
    counts, bins = np.histogram(delta_v, 80)
    axes[0].stairs(counts, bins, fill=True, color="0.75", label="all shots")
    if result.postselected:
        axes[0].stairs(
            np.histogram(delta_v[kept], bins)[0], bins, fill=True, color="C1", label="kept"
        )
    cut = result.analysis.cut
    if cut is not None and result.analysis.selection.method == "median":
        axes[0].vlines([-cut, cut], 0, counts.max(), "k", "--", lw=1, label=f"cut at ±{cut:.3f}")
    axes[0].set(xlabel="ΔV", ylabel="Shots")
    axes[0].legend(fontsize="small")
    axes[1].stairs(*np.histogram(readout * 1e3, 100), fill=True, color="0.75")
    for edge in result.calibration.readout.edges:
        axes[1].axvline(edge * 1e3, color="k", ls=":", lw=0.8)
    axes[1].set(xlabel="Tomography readout I (mV), and its bins", ylabel="Shots")
    return _label_simulated(figure, result.simulated)


def plot_scan(scan: xr.Dataset) -> Figure:
    """Fidelity and concurrence against the first figure of a scan, a line for each other value."""
    first, *others = map(str, scan["fidelity"].dims)
    figure, axes = panels(2)
    scale, label = _axis(first, scan[first].attrs.get("units", ""))
    for index in np.ndindex(*(scan.sizes[name] for name in others)):
        line = scan.isel(dict(zip(others, index, strict=True))).sortby(first)
        words = []
        for name in others:
            factor, unit = _AXIS_UNITS[scan[name].attrs["units"]]
            words.append(f"{name} = {float(line[name]) * factor:g} {unit}".strip())
        for ax, measure in zip(axes, ("fidelity", "concurrence"), strict=True):
            ax.plot(scale * line[first], line[measure], "o-", ms=4, label=", ".join(words))
            ax.set(xlabel=label, ylabel=measure.capitalize())
    if others:
        axes[0].legend(fontsize="small")
    return figure
