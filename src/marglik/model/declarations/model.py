"""A model: a normalised log likelihood and proper priors."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, Self

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array, as_numbers
from marglik.common.errors import MarglikError
from marglik.model.declarations.flat import Flat
from marglik.model.declarations.labels import Level, checked_labels
from marglik.model.targets.function import FunctionTarget
from marglik.model.targets.target import Target

#: Ways out to other packages. A bridge stands above this layer, and enters itself here.
EXPORTERS: dict[str, Callable[[Target], Any]] = {}
#: Likewise the sampler, which takes the count, the seed and the power too.
SAMPLERS: dict[str, Callable[[Target, int, int | None, float], Array]] = {}


class Model:
    """Any normalised log likelihood of named parameters, with their priors.

    Parameters
    ----------
    log_likelihood : callable
        Takes the parameters by name and returns ln L with every constant kept. It may return
        ``-inf``, but not NaN. One that broadcasts over arrays of values runs much faster.
    **priors
        For each parameter a prior, a frozen `scipy.stats` distribution, or a number that fixes it.

    Examples
    --------
    >>> coin = ml.Model(lambda p: np.log(45 * p**2 * (1 - p) ** 8), p=ml.Uniform(0, 1))
    """

    _labels: Mapping[str, Level] = {}

    def __init__(self, log_likelihood: Callable[..., Any], /, **priors: Any) -> None:
        self._target: Target = FunctionTarget(log_likelihood, priors)

    @staticmethod
    def pointwise(log_likelihood: Callable[..., Any], /, **priors: Any) -> "Model":
        """A model whose function returns ln L of each independent point, as PSIS-LOO needs."""
        return wrap(FunctionTarget(log_likelihood, priors, has_terms=True))

    @property
    def priors(self) -> dict[str, str]:
        """The prior of each free parameter, as text."""
        return self._target.priors.describe()

    def replace(self, /, **changes: Any) -> "Model":
        """The same model with other priors, or with numbers that fix parameters."""
        priors = self._target.priors
        selected = {each: value for name, value in changes.items() for each in priors.select(name)}
        changed = wrap(priors.replaced(selected).with_hints(self._target.hints))
        return changed.labelled(**self._labels)

    def labelled(self, /, **factors: Any) -> Self:
        """The same model with its place in a family, for `Comparison.by` and the reports.

        If all the models of a comparison have a count ``N``, each count has the same prior weight,
        which its models share equally. `prior_odds` given to `compare` take the place of that.

        Parameters
        ----------
        **factors
            The level of each factor: text, a number, True or False. They join any that it has.

        Returns
        -------
        Model

        Examples
        --------
        >>> model.labelled(N=2, shape="voigt")
        """
        model = copy(self)
        model._labels = {**self._labels, **checked_labels(factors)}
        return model

    def near(self, /, **values: Any) -> "Model":
        """The same model, with a place where you know that there is a mode. Z is unchanged.

        No search covers many dimensions. This one also starts from the place given, and every
        method then knows of the mode there. Call it again to name another.

        Parameters
        ----------
        **values
            Rough values of some or all of the free parameters. One number serves for every entry
            of a vector, and a stem such as ``centre`` takes one for each of its lines.

        Returns
        -------
        Model

        Examples
        --------
        >>> model.near(centre=[3.1, 7.4]).near(centre_1=12.0)
        """
        target, given = self._target, dict[str, Any]()
        if not values:
            raise MarglikError("near needs the value of at least one parameter.")
        for name, value in values.items():
            names = target.priors.select(name)
            try:
                numbers = as_numbers(name, value)
            except MarglikError:
                raise MarglikError(f"{name} must be finite real numbers, not {value!r}.") from None
            shape = (len(names), *target.shape_of(names[0]))
            try:
                given |= dict(zip(names, np.broadcast_to(numbers, shape), strict=True))
            except ValueError:
                wanted = shape if len(names) > 1 else shape[1:]
                raise MarglikError(f"{name} has shape {wanted}, not {numbers.shape}.") from None
        return wrap(target.with_hints([target.hint(given)])).labelled(**self._labels)

    def flat(self) -> Flat:
        """The model for outside code, such as emcee or nautilus.

        Returns
        -------
        Flat
            ``.names``, and ``.log_likelihood``, ``.log_prior`` and ``.prior_transform`` of one
            vector or of rows. Together they integrate to the same Z.

        Examples
        --------
        >>> flat = model.flat()
        >>> dynesty.NestedSampler(flat.log_likelihood, flat.prior_transform, len(flat.names))
        """
        return Flat(self._target)

    def sample(self, count: int, *, seed: int | None = None, power: float = 1) -> Array:
        """Distinct and nearly independent draws from the posterior, as estimators assume them.

        They are kept from a far larger importance sample, which has passed all the checks of
        ``"importance"``. If it cannot pass them, the error gives the reasons.

        Parameters
        ----------
        count : int
            How many.
        seed : int, optional
            The source of every random step.
        power : float
            Draw from prior × likelihood^power, as `flat` splits the density. 0 gives the prior.

        Returns
        -------
        ndarray
            (draw, entry), in the order of ``flat().names``. Indistinguishable lines come in all
            their orders.

        Examples
        --------
        >>> rows = model.sample(2000, seed=1)
        """
        return SAMPLERS["draws"](self._target, count, seed, power)

    def to_pymc(self) -> Any:
        """The same model as a `pymc.Model`, with indistinguishable lines ordered.

        The function is traced to PyTensor and the graph checked against it. One that cannot be
        traced is wrapped as an operation with numerical gradients, with a warning.
        """
        tally.lose_count(tally.open_tallies())  # PyMC calls its own graph
        return EXPORTERS["pymc"](self._target)

    def __repr__(self) -> str:
        priors = ", ".join(f"{name}={prior}" for name, prior in self.priors.items())
        return f"{type(self).__name__}({priors})"


def wrap(target: Target) -> Model:
    return adopt(Model.__new__(Model), target)


def adopt(model: Model, target: Target) -> Model:
    """Give a model its inside."""
    model._target = target
    return model


def labels_of(model: Model) -> dict[str, Level]:
    return dict(model._labels)


def target_of(model: Any, name: str = "The model") -> Target:
    """The inside of a model, or an error that says how to make one from what was given."""
    if isinstance(model, Model):
        return model._target
    kind = type(model)
    if hasattr(model, "given"):
        advice = "Call .given(data) on it."
    elif kind.__module__.startswith(("pymc", "bambi")):
        advice = "Wrap it in ml.from_pymc(...)."
    else:
        advice = "Make one with curve.given(data) or ml.Model(...)."
    raise MarglikError(f"{name} is a {kind.__name__}, not a marglik Model. {advice}")
