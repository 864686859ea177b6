"""The cost that suits a model."""

from dataclasses import replace

from marglik.fitting.least_squares import LeastSquares
from marglik.fitting.objective import Objective
from marglik.fitting.scoring import Scoring
from marglik.model.curve.curves import Curves
from marglik.model.curve.noise import Gaussian
from marglik.model.targets.target import Target


def objective_for(target: Target, with_prior: bool = True) -> Objective:
    if not (curves := target.quick_curves):
        return Objective(target, with_prior)
    return (LeastSquares if curves.gaussian else Scoring)(target, curves, with_prior)


def guide_for(target: Target, objective: Objective) -> LeastSquares | None:
    """Least squares in the objective's own coordinates, with its modes in about the same places."""
    if not target.curves:
        return None
    if isinstance(objective, LeastSquares):
        return objective
    series = tuple(
        replace(
            each,
            data=each.noise.as_gaussian(each.data),
            noise=Gaussian(),
            slots={"scale": each.slots.get("scale", 1.0)},
        )
        for each in target.curves.series
    )
    curves = Curves(series, target.curves.names)
    # Solving for an amplitude needs its plain value as the coordinate.
    if curves.linearity and not objective.coordinates.plain[curves.linearity.columns].all():
        curves = curves.without("linearity")
    return LeastSquares(target, curves)
