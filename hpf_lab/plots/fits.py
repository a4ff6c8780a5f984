"""The points and fits of a calibration, or of one step."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..results.calibration import Calibration
from ..results.curves import Curves
from ..results.step import StepResult
from .canvas import Plot, label_simulated, panels, plain_text, scaled_axis

_COLUMNS = 3
_MOST_IN_A_LEGEND = 12


def _draw(ax: Axes, curves: Curves) -> None:
    scale, label = scaled_axis(curves.x_label, curves.x_unit, max(map(abs, curves.x)))
    x = scale * np.array(curves.x)
    rising = np.argsort(x, kind="stable")
    for number, trace in enumerate(curves.traces):
        style = {"color": f"C{number % 10}", "label": plain_text(trace.label)}
        ax.errorbar(x, trace.measured, trace.errors, fmt="o", ms=3, **style)  # type: ignore[arg-type]
        if trace.fitted:
            ax.plot(x[rising], np.array(trace.fitted)[rising], color=style["color"], lw=1)
    if curves.logarithmic and (x > 0).any():
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(x[x > 0].min())), linscale=0.6)
    else:
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=6)
    title = curves.name
    if curves.reduced_chi_square is not None:
        title += f", χ²/dof = {curves.reduced_chi_square:.1f}"
    elif not any(trace.fitted for trace in curves.traces):
        title += ", as measured"
    ax.set_title(plain_text(textwrap.fill(title, 44)), fontsize="medium")
    ax.set_xlabel(plain_text(label), fontsize="small")
    ax.set_ylabel(plain_text(curves.y_label), fontsize="small")
    ax.tick_params(labelsize="small")
    _add_legend(ax, len(curves.traces))


def _add_legend(ax: Axes, traces: int) -> None:
    if 3 < traces <= _MOST_IN_A_LEGEND:
        # No corner is free of so many traces, so the legend gets a band of its own.
        bottom, top = ax.get_ylim()
        ax.set_ylim(top=top + 0.12 * (1 + traces // 3) * (top - bottom))
        ax.legend(fontsize="x-small", ncols=3, loc="upper center", columnspacing=0.8)
    elif 1 < traces <= 3:
        ax.legend(fontsize="x-small")


def plot_curves(fits: Sequence[Curves], simulated: bool) -> Plot:
    """A panel for each of ``fits``, labelled if they are ``simulated``."""
    columns = max(min(len(fits), _COLUMNS), 1)
    width, height = (3.9, 2.6) if len(fits) > _COLUMNS else (4.4, 3.3)
    plot, axes = panels(columns, max(math.ceil(len(fits) / columns), 1), width, height)
    for ax, curves in zip(axes, fits, strict=False):
        _draw(ax, curves)
    for ax in axes[len(fits) :]:
        ax.remove()
    if not fits:
        plot.text(0.5, 0.5, "No fit was stored.", ha="center")
    return label_simulated(plot, simulated)


def plot_calibration(calibration: Calibration) -> Plot:
    """Draw the points of every step, joined by its fit.

    Args:
        calibration: From `calibrate` or `load_calibration`.

    Returns:
        A matplotlib figure.
    """
    return plot_curves(calibration.fits, calibration.simulated)


def plot_step(step: StepResult) -> Plot:
    """Draw one step. A refused one shows the best fit, what was measured, and the reason.

    Args:
        step: From `run_experiment`, `load_step`, ``Calibration.steps`` or ``RefusedError.step``.

    Returns:
        A matplotlib figure.
    """
    plot = plot_curves(step.curves, step.simulated)
    if step.status == "refused":
        reason = textwrap.fill(f"REFUSED: {step.reason}", int(12 * plot.get_figwidth()))
        plot.supxlabel(plain_text(reason), color="tab:red", fontsize="small")
    return plot
