"""Figures of methods on trial: against known answers, and against simulated truths."""

from typing import Any

import numpy as np

from marglik.comparison.scoring import EVERY
from marglik.report.plot import style

_WRONG = {"marker": "o", "markersize": 9, "mfc": "none", "color": "black", "mew": 0.8}
# Misses beyond this are drawn at it, so that one of 1e12 does not squash the rest.
_FARTHEST = 100.0


def validation(study: Any, *, ax: Any = None, width: Any = None) -> Any:
    """Each run's miss and cost, by tag. Open markers are suspect, and a ring marks a wrong one.

    Parameters
    ----------
    study : Validation
    ax : Axes or list of Axes, optional
        Where to draw. A single one shares its place with any further panels.
    width : float or {"column", "page"}, optional
        Of a new figure, in inches.

    Examples
    --------
    >>> model = ml.Model(lambda a: -0.5 * a**2, a=ml.Normal(0, 1))  # ln Z = -0.35
    >>> problem = ml.Problem(lambda: model, log_z=-0.5 * np.log(2))
    >>> figure = ml.plot.validation(ml.validate(["laplace"], {"normal": problem}))
    """
    canvas = style.Canvas(ax, width)
    runs = [run for run in study.runs if not np.isnan(run["miss"])]
    style.require(runs, "a run with a value to judge")
    methods = list(dict.fromkeys(run["method"] for run in study.runs))
    tags = sorted({tag for run in runs for tag in run["tags"] or [EVERY]})
    height = 1.4 + len(tags) * (0.15 + 0.13 * len(methods))
    ((misses, costs),) = canvas.panels(1, 2, height, sharey=True, width_ratios=[2, 1])
    for run in runs:
        index = methods.index(run["method"])
        look = style.marker(index, run["status"] == "ok") | {"markersize": 4, "linestyle": "none"}
        shift = 0.8 * ((index + 0.5) / len(methods) - 0.5)
        places = np.array([tags.index(tag) for tag in run["tags"] or [EVERY]]) + shift
        miss = np.full(len(places), np.clip(run["miss"], -_FARTHEST, _FARTHEST))
        misses.plot(miss, places, **look)
        if run["wrong"]:
            misses.plot(miss, places, linestyle="none", **_WRONG | {"markersize": 7.5})
        costs.plot(np.full(len(places), np.maximum(run["calls"], 1)), places, **look)
    misses.axvspan(-0.5, 0.5, color="0.92", zorder=0)
    misses.axvline(0, color="0.5", lw=0.8, zorder=0)
    style.compress(misses, "x", (run["miss"] for run in runs), 1.0)
    if misses.get_xscale() == "symlog":
        wide = (-100, -10, -1, 0, 1, 10, 100)
        steps = wide if np.abs(misses.get_xlim()).max() > 10 else (-5, -2, -1, 0, 1, 2, 5)
        ticks = [tick for tick in steps if _shows(misses, tick)]
        names = {-100: "≤−100", 100: "≥100"}
        misses.set_xticks(ticks, [names.get(t, str(t).replace("-", "−")) for t in ticks])
    for panel in (misses, costs):
        for edge in np.arange(len(tags) - 1) + 0.5:
            panel.axhline(edge, color="0.8", lw=0.5, zorder=0)
    style.name_rows(misses, tags)
    misses.tick_params(axis="x", labelsize="small")
    misses.set_xlabel("ln Z − truth" + ", or ln B" * any(run["against"] for run in runs))
    costs.set(xscale="log", xlabel="calls" if canvas.is_narrow else "calls of the likelihood")
    costs.tick_params(labelsize="small", axis="x", which="minor", labelbottom=False)
    entries = [(method, style.marker(index)) for index, method in enumerate(methods)]
    canvas.legend([*entries, ("ok but wrong", _WRONG)])
    return canvas.finish()


def _shows(panel: Any, x: float) -> bool:
    return bool(panel.get_xlim()[0] <= x <= panel.get_xlim()[1])


def calibration(study: Any, *, ax: Any = None, width: Any = None) -> Any:
    """How often a model was the true one, against the probability that each method gave it.

    The bars are 95% intervals. A calibrated method lies on the diagonal.

    Parameters
    ----------
    study : Simulation
    ax : Axes or list of Axes, optional
        Where to draw. A single one shares its place with any further panels.
    width : float or {"column", "page"}, optional
        Of a new figure, in inches.

    Examples
    --------
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> candidates = {"one": line, "two": line.repeat(2)}
    >>> x = np.linspace(0, 5, 30)
    >>> study = ml.simulate(candidates, x, 0.02, repeats=3, methods="laplace", seed=1)
    >>> figure = ml.plot.calibration(study)
    """
    canvas = style.Canvas(ax, width)
    found = study.calibration
    style.require(found, "data simulated from each of two or more candidates")
    axes = canvas.panels(1, len(found), 3.0, max(3.2, 2.3 * len(found)), sharey=True)
    for index, (panel, (method, each)) in enumerate(zip(axes[0], found.items(), strict=True)):
        panel.plot([0, 1], [0, 1], color="0.6", lw=0.8, zorder=0)
        for row in each.bins:
            bar = [[row.observed - row.low], [row.high - row.observed]]
            panel.errorbar(row.stated, row.observed, bar, clip_on=False, **style.marker(index))
        verdict = "passes" if each.passes else "fails"
        panel.set_title(f"{style.label(method)}: {verdict}", fontsize=10)
        panel.set(xlabel="probability given", xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    axes[0, 0].set_ylabel("share that were true")
    return canvas.finish()
