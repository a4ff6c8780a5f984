"""A step's fit as a panel to plot, and what it leaves in doubt."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...analysis.fitting import ModelFit
from ...results.curves import Curves, Trace
from ...storage import Variable


def doubts_of(panels: Sequence[Curves]) -> list[str]:
    """A sentence for each of ``panels`` whose model misses its data."""
    misfits = (panel.reduced_chi_square or 0.0 for panel in panels)
    return [f"its fit has a reduced chi-square of {x:.1f}" for x in misfits if x > 3]


def fitted_panel(
    name: str,
    axis: Variable,
    x: ArrayLike,
    fit: ModelFit,
    y_label: str,
    labels: Sequence[str],
    logarithmic: bool,
) -> Curves:
    """Each row of ``fit`` as a trace against ``x``. See `Experiment.curves`."""
    x = np.asarray(x, float)
    rows = (np.reshape(y, (-1, len(x))).tolist() for y in (fit.measured, fit.sigma, fit.fitted))
    return Curves(
        name=name,
        x_label=axis.label,
        x_unit=axis.unit,
        x=x.tolist(),
        y_label=y_label,
        traces=[
            Trace(label=label, measured=measured, errors=errors, fitted=fitted)
            for label, measured, errors, fitted in zip(labels, *rows, strict=True)
        ],
        reduced_chi_square=fit.reduced_chi_square,
        logarithmic=logarithmic,
    )
