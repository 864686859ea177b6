"""Models to and from PyMC, which is imported only when one of them is needed."""

from typing import Any

from marglik.common.errors import MarglikError
from marglik.model.declarations.model import EXPORTERS, Model, wrap
from marglik.model.targets.target import Target


def from_pymc(model: Any, *, potentials: str | None = None) -> Model:
    """An existing PyMC model, ready for every method. Its data are read once, now.

    Flat priors and simulators are refused. So are discrete latent variables, except one scalar
    with few values, which is summed out. LKJ, CAR and ICAR densities, and a prior that a transform
    or an ordering cuts, are normalised; where that cannot be done, every result is suspect.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
    potentials : {"likelihood"}, optional
        Vouch that the model's `Potential` terms, and any `logp` of your own for observed data,
        are a normalised log likelihood. Otherwise a model that has a `Potential`, or such a `logp`
        that is seen to lack a constant, gives suspect results.

    Returns
    -------
    Model

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as declared:
    ...     _ = pm.Normal("y", pm.Normal("mean", 0, 1), 1, observed=[0.3, -0.2])
    >>> ml.evidence(ml.from_pymc(declared), "laplace").status
    'ok'
    """
    from marglik.pymc_bridge.imported import import_model

    if potentials not in (None, "likelihood"):
        raise MarglikError(f'potentials must be "likelihood" or None, not {potentials!r}.')
    return wrap(import_model(model, potentials))


def _export(target: Target) -> Any:
    from marglik.pymc_bridge.export import to_pymc

    return to_pymc(target)


EXPORTERS["pymc"] = _export
