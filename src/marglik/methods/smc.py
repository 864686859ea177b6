"""PyMC's sequential Monte Carlo, with an error from independent chains."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from marglik.common.errors import require_count, require_positive
from marglik.common.remarks import Reason
from marglik.methods import routes, shared
from marglik.methods.evidence import Evidence, sampled_evidence
from marglik.methods.method import Job, Method
from marglik.model.targets.target import Target
from marglik.sampling.checks.missed_modes import check_modes
from marglik.sampling.estimate import POSTERIOR_DRAWS, Estimate
from marglik.sampling.prior_draws import prior_draws
from marglik.sampling.proposals.from_modes import pilot_sample
from marglik.sampling.weights import log_mean

# Speed: about how many calls a particle takes on its way from the prior.
_MOVES = 100
# Correctness: particles for each dimension at least, so that proposals can be fitted to them.
PARTICLES_EACH = 24


@dataclass(frozen=True, kw_only=True)
class Smc(Method):
    """Tempering from the prior to the posterior, repeated independently.

    Parameters
    ----------
    draws : int
        Particles in each chain. There are at least 24 for each parameter.
    chains : int
        Independent repeats, whose scatter gives the error.
    effort : float
        A factor on the number of moves in each stage.
    conditional : bool
        Draw linear parameters from their conditional distribution.

    Examples
    --------
    >>> model = ml.Model(lambda a: -0.5 * a**2, a=ml.Normal(0, 1))  # ln Z = -0.35
    >>> ml.evidence(model, ml.methods.Smc(draws=400), seed=1).status
    'ok'
    """

    draws: int = 600
    chains: int = 6
    effort: float = 0.7
    conditional: bool = True

    name = "smc"
    is_on_request = True
    kind = "sampled"

    def __post_init__(self) -> None:
        require_count("draws", self.draws, least=50)
        require_count("chains", self.chains, least=2)
        require_positive("effort", self.effort)

    def usual_calls(self, target: Target) -> float:
        return _MOVES * self.effort * self.draws * self.chains

    def fewest_calls(self, target: Target) -> float:
        return self.usual_calls(target) / 2

    def run(self, job: Job) -> Evidence:
        from marglik.sampling.smc import Tempering

        found = shared.modes_if_any(target := job.model.from_prior)
        space, rng = shared.sampling_space(target, found, self.conditional)[0], job.rng
        pilot = pilot_sample(space, found, rng, routes.pilot_draws(shared.traits_of(target)))
        kernel = Tempering(space, pilot, self.effort)
        count = max(self.draws, PARTICLES_EACH * space.dimension)
        values, chains, least = [], [], 0.0
        for _ in range(self.chains):
            start = prior_draws(space, rng, count)
            log_z, least, points = start.log_rest, start.rest_error, start.points
            if not start.is_constant:
                log_z, points = kernel.temper(start, rng)
                # Even perfect moves leave each full stage a variance of 1/count.
                log_z, least = start.complete(log_z, np.sqrt((kernel.stages - 1) / count))
            values.append(log_z)
            points = rng.permutation(points)[: POSTERIOR_DRAWS // self.chains + 1]
            chains.append(start.with_plateau(space, points, log_z, rng))
        log_z, error = log_mean(np.array(values))
        # A scatter from few chains is itself uncertain: widen it so that two errors cover 95%.
        error = max(error * stdtrit(self.chains - 1, 0.975) / 2, least / np.sqrt(self.chains))
        estimate = Estimate(
            space, np.array(chains), log_z, error, {"chains": values, "particles": count}
        )
        if np.std(values, ddof=1) > max(0.5, 3 * least):
            cause = f"The chains' values span {np.ptp(values):.1f}, so they may have missed modes."
            estimate = estimate.adding(
                [Reason("replicates", cause, "Raise draws or effort, or run `nested`.")]
            )
        return sampled_evidence(check_modes(estimate, found, pilot), found)
