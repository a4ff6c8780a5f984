"""Taking some steps of a calibration again: a quick refresh, one step, or all from one on."""

import math
import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from ..._base.errors import HpfWarning, InputError, suggestion
from ..._base.progress import track
from ...results.calibration import Calibration
from ...results.catalogue import Figures
from ...results.figure import Figure
from ...results.model_of import efficiency
from ...results.settings import Settings
from ...results.step import StepResult
from ...storage import Database
from .runner import pointing_to_the_report, skipped_step, store_calibration
from .schedule import Recipe, Step, step_key
from .step import Experiment, Skipped
from .take_step import fewer_shots, take_step

# Of 20 s, less room for steps that the figures of earlier ones make longer.
_REFRESH_TIME = 19.0
_USUAL_RESET = 100e-6
# Tomography reads its bins in the volts that these figures led to.
_BEHIND_THE_READOUT = (
    *("readout_length", "readout_gain", "tone_phase", "tone_frequency"),
    *("measurement_amplitude", "time_of_flight"),
)
_NOTABLE_CHANGE = 0.02


@dataclass(frozen=True)
class Repeat:
    """The steps to take again.

    Attributes:
        keys: Their names, as `step_key` gives them.
        onwards: Whether every step after the first of them is taken too.
        share: The fraction of their usual shots to take.
        renews: Whether the calibration counts as fresh afterwards.
    """

    keys: frozenset[str]
    onwards: bool = False
    share: float = 1.0
    renews: bool = False


def _outline(recipe: Recipe, base: Calibration) -> list[Step]:
    known = recipe.bench.nominal_figures() | base.figures
    recipe.bench.update_controller(known)
    return recipe.outline(known)


def refresh_allowance(settings: Settings) -> float:
    """The seconds that a refresh may take. A longer reset in ``settings`` keeps its shots."""
    return _REFRESH_TIME * max(settings.reset_time / _USUAL_RESET, 1.0)


def refresh_of(recipe: Recipe, base: Calibration) -> Repeat:
    """The steps of ``base`` that drift, with as many shots as the refresh's time allows."""
    bench = recipe.bench
    drifting = [x for x in _outline(recipe, base) if isinstance(x, Experiment) and x.drifts]
    usual = [(step.fridge_time(bench.rig), step.plan().shots_a_point) for step in drifting]

    def fits(share: float) -> bool:
        taken = sum(seconds * fewer_shots(shots, share) / shots for seconds, shots in usual)
        return taken <= refresh_allowance(bench.settings)

    share = next(filter(fits, (percent / 100 for percent in range(100, 0, -1))), 0.0)
    return Repeat(frozenset(step_key(step.name) for step in drifting), share=share, renews=True)


def repeat_of(recipe: Recipe, base: Calibration, names: Iterable[str], onwards: bool) -> Repeat:
    """The steps ``names``, and ``onwards`` all that follow. Refuses one that cannot be taken."""
    steps = {step_key(step.name): step for step in _outline(recipe, base)}
    available = [step.name for step in steps.values() if isinstance(step, Experiment)]
    keys = set()
    for name in names:
        key = step_key(str(name))
        step = steps.get(key)
        if isinstance(step, Skipped):
            raise InputError(f"the step {step.name!r} cannot be taken here: {step.reason}")
        if step is None and key in (step_key(done.name) for done in base.steps):
            raise InputError(
                f"{name!r} is not among today's steps: it only follows when an earlier step "
                f"calls for it, or it is one of your own. There are: {'; '.join(available)}"
            )
        if step is None:
            raise InputError(f"there is no step {name!r}. {suggestion(str(name), available)}")
        keys.add(key)
    if not keys:
        raise InputError("name at least one step to repeat")
    return Repeat(frozenset(keys), onwards)


def calibrate_again(
    recipe: Recipe, database: Database, base: Calibration, repeat: Repeat
) -> Calibration:
    """Take the steps of ``repeat``, keep the rest of ``base``, and store the two as one."""
    bench = recipe.bench
    known = bench.nominal_figures() | base.figures
    figures, steps = base.known, list(base.steps)
    waiting, taken = set(repeat.keys), list[StepResult]()
    place = -1
    chosen = (
        step
        for step in recipe.steps(known)
        if step_key(step.name) in waiting or (repeat.onwards and taken)
    )
    bench.reseed(database.seed, stage=0)
    with pointing_to_the_report(database):
        for step in track(chosen, "calibrating", None if repeat.onwards else len(waiting)):
            waiting.discard(step_key(step.name))
            if isinstance(step, Skipped):
                result = skipped_step(step, bench)
            else:
                result = take_step(step, bench, database, share=repeat.share)
            place = _put(steps, result, after=place)
            taken.append(result)
            refined = {name for later in steps[place + 1 :] for name in later.figures}
            better = {
                name: figure
                for name, figure in result.figures.items()
                if not (name in refined and _confirms(figure, figures[name]))
            }
            figures |= better
            known |= better

    found = {name for step in taken for name in step.figures}
    if "eta_k" in found and "eta" not in found:
        eta = efficiency(figures)
        figures["eta"] = Figure(value=min(eta.value, 1.0), error=eta.error)
    calibration = base.model_copy(
        update={
            "figures": figures,
            "steps": _with_stale_marked(steps, taken, base.known, figures),
            "readout": next((x.readout for x in reversed(taken) if x.readout), base.readout),
            "settings": bench.settings,
            "reused_with": None,
            "based_on": base.guid,
            "run_id": None,
            "guid": None,
        }
    )
    if repeat.renews:
        renewed = {"timestamp": time.time(), "fingerprint": bench.fingerprint()}
        calibration = calibration.model_copy(update=renewed)
    return store_calibration(calibration, bench, database)


def _put(steps: list[StepResult], result: StepResult, after: int) -> int:
    """Replace the step of the same name beyond ``after``, or add it. Returns its place."""
    for place in range(after + 1, len(steps)):
        if steps[place].name == result.name:
            steps[place] = result
            return place
    place = after + 1 if after >= 0 else len(steps)
    steps.insert(place, result)
    return place


def _confirms(rough: Figure, fine: Figure) -> bool:
    """Whether ``rough`` agrees with ``fine``, and says less."""
    apart = abs(rough.value - fine.value)
    return rough.error > fine.error and apart < 3 * math.hypot(rough.error, fine.error)


def _moved(name: str, before: Figure, now: Figure) -> bool:
    change = now.value - before.value
    if now.unit == "rad":
        change, notable = math.remainder(change, math.tau), 2 * _NOTABLE_CHANGE
    elif name == "tone_frequency":
        notable = 100e3
    else:
        notable = _NOTABLE_CHANGE * abs(before.value)
    return abs(change) > max(notable, 5 * math.hypot(before.error, now.error))


def _with_stale_marked(
    steps: list[StepResult], taken: list[StepResult], before: Figures, now: Figures
) -> list[StepResult]:
    """Warn of figures that moved. A readout response that rests on one gets a lasting caveat."""
    moved = [name for name in now if name in before and _moved(name, before[name], now[name])]
    if not moved or any(step.readout for step in taken):
        return steps
    changes = {name: f"{name} moved from {before[name]} to {now[name]}" for name in moved}
    advice = f'calibrate --from "{taken[0].name}"'
    behind = [changes[name] for name in moved if name in _BEHIND_THE_READOUT]
    if not behind:
        warnings.warn(
            f"{', and '.join(changes.values())}. The later steps were not repeated; if they may "
            f"have changed too, run {advice}",
            HpfWarning,
            stacklevel=4,
        )
        return steps
    caveat = (
        f"{', and '.join(behind)} since the readout's response was measured, which biases "
        f"tomography. Run {advice}"
    )
    return [
        step.model_copy(update={"caveats": [*step.caveats, caveat]}) if step.readout else step
        for step in steps
    ]
