"""One call of PyMC's No-U-Turn sampler (Hoffman and Gelman 2014), in white coordinates.

The mass matrix is always the identity: a `Reparameterisation` does its work.
"""

from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np
import pymc as pm
from scipy.special import ndtri

from marglik.common import progress, steps, tally
from marglik.common.arrays import EPSILON, Array
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.internals import QuadPotentialDiag
from marglik.sampling.estimate import affordable
from marglik.sampling.mcmc.chains import Chains
from marglik.sampling.mcmc.independence import IndependenceSteps
from marglik.sampling.mcmc.reparameterisation import Reparameterisation
from marglik.sampling.pymc_model import VARIABLE, as_pymc
from marglik.spaces.space import Space

#: PyMC's own name for each statistic that is kept, by ArviZ's.
_STATISTICS = {
    **{name: name for name in ("diverging", "energy", "max_energy_error", "step_size")},
    "tree_depth": "depth",
    "n_steps": "tree_size",
    "acceptance_rate": "mean_tree_accept",
}
# Speed: in white coordinates that hold, a trajectory of this many deviations is long enough.
_LENGTH = 2.5


@dataclass(frozen=True)
class Plan:
    """The iterations of each chain in one call, and their trajectories."""

    tune: int
    draws: int
    target_accept: float
    #: Trajectories have up to 2^depth steps.
    depth: int
    #: Whether they are cut short. NUTS would go on to the far side of a Gaussian, at twice the cost
    #: and for no better draw.
    is_cut: bool = False
    #: What a progress bar calls it.
    stage: str = "sampling"


@dataclass
class Kernel:
    """Runs chains in a space, with independence steps after each trajectory if it has any."""

    space: Space
    rng: np.random.Generator
    independence: IndependenceSteps | None = None
    #: What one iteration of all the chains took in the last run.
    _calls_each: float = 1.0

    def run(self, white: Reparameterisation, before: Chains, plan: Plan) -> Chains:
        """Return chains that go on from where `before` ended, and with the step that it suggests.

        They are shorter than planned if the calls would not last, and `OutOfCalls` is raised if
        they would be of no use.
        """
        steps.record("nuts")
        wanted = int(np.ceil(1.1 * self._calls_each)), plan.tune + plan.draws
        draws = affordable(self.space, wanted[0] * wanted[1], 0.7) // wanted[0] - plan.tune
        if draws < min(plan.draws, 20):
            raise tally.OutOfCalls
        began, white, starts = tally.spent(), white.trimmed(), before.points[:, -1]
        trace = self._sample(white, starts, _step_after(before, plan.target_accept), plan, draws)
        self._calls_each = max(tally.spent() - began, 1) / (plan.tune + draws)
        points = np.array(trace.get_values(VARIABLE, combine=False, squeeze=False))
        if points.shape[:2] != (len(starts), plan.tune + draws):
            raise KeyboardInterrupt  # PyMC swallows it, and returns what it has
        statistics = {
            name: np.array(trace.get_sampler_stats(own, combine=False, squeeze=False))[:, -draws:]
            for name, own in _STATISTICS.items()
        }
        # NUTS alone may swap lines, which changes nothing.
        points = self.space.ordering.arranged(white.place(np.concatenate(points[:, -draws:])))
        is_helped = bool(self.independence and self.independence.suffice)
        return Chains(points.reshape(len(starts), draws, -1), statistics, False, is_helped)

    def _sample(
        self, white: Reparameterisation, starts: Array, step: float, plan: Plan, draws: int
    ) -> pm.backends.base.MultiTrace:
        # Differences need longer steps where a large log density leaves few digits.
        rounding = EPSILON * np.abs(self.space.log_density(starts)).max()
        widths = max(1e-5, 30 * np.sqrt(rounding)) * white.conditional_widths
        in_space, size = partial(self.space.gradient, steps=widths), self.space.dimension

        def density(point: Array) -> tuple[float, Array]:
            with np.errstate(all="ignore"):
                value, gradient = white.pulled_back(point, in_space)
            return (
                (value, gradient) if np.isfinite(value + gradient.sum()) else (-np.inf, 0 * point)
            )

        enough = np.ceil(np.log2(1 + _LENGTH / step)) if plan.is_cut else plan.depth
        depth, starts = int(min(max(enough, 3), plan.depth)), white.whiten(starts)
        done, total = count(1), len(starts) * (plan.tune + draws)
        with interpreted(), as_pymc(density, starts[0]):
            nuts = pm.NUTS(
                potential=QuadPotentialDiag(np.ones(size)),
                step_scale=step * size**0.25,
                target_accept=plan.target_accept,
                max_treedepth=depth,
                early_max_treedepth=depth,
            )
            return pm.sample(
                draws=draws,
                tune=plan.tune,
                chains=len(starts),
                cores=1,
                step=self.independence.around(nuts, white) if self.independence else nuts,
                initvals=[{VARIABLE: start} for start in starts],
                random_seed=int(self.rng.integers(2**30)),
                progressbar=False,
                compute_convergence_checks=False,
                return_inferencedata=False,
                discard_tuned_samples=False,  # PyMC 5.26 would count them by the first step method
                callback=lambda **_: progress.report(plan.stage, next(done), total),
            )


def _step_after(before: Chains, target_accept: float) -> float:
    """The leapfrog step for an acceptance rate, which is 2Φ(−c step²) (Beskos et al. 2013).

    The chains together give c. The step that suits a standard normal, 1.6/dimension^¼, is the most.
    """
    scale = before.points.shape[2] ** -0.25
    if not before.statistics:
        return scale
    step = np.mean(before.statistics["step_size"] ** 2) ** 0.5
    accepted = np.clip(before.statistics["acceptance_rate"].mean(), 0.3, 0.97)
    step *= np.sqrt(ndtri(target_accept / 2) / ndtri(accepted / 2))
    return float(min(step, 1.0, 1.6 * scale))
