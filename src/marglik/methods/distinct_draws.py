"""The run behind `Model.sample`: importance sampling that goes on until no draw need repeat."""

from dataclasses import dataclass, replace

from numpy.random import Generator

from marglik.common.arrays import Array
from marglik.common.remarks import Reason, sentences
from marglik.methods import routes
from marglik.methods.evidence import Evidence
from marglik.methods.importance import Importance
from marglik.methods.method import Job
from marglik.sampling.distinct import distinct_draws, enlarged
from marglik.sampling.importance import ImportanceSample
from marglik.sampling.proposals.adaptation import Adapted
from marglik.spaces.space import Space


@dataclass(frozen=True, kw_only=True)
class DistinctDraws(Importance):
    """`importance`, with all its checks, whose result holds `count` distinct draws."""

    count: int

    def run(self, job: Job) -> Evidence:
        result = super().run(job)
        found = next(iter(result.draws.values())).shape[1]
        if found >= self.count or result.reasons:
            return result
        cause = f"The weights are so uneven that only {found:,} distinct draws could be had."
        reason = Reason("precision", cause, "Ask for fewer, or raise any budget.")
        return replace(result, reasons=sentences([reason]))

    def sample(
        self,
        space: Space,
        pair: list[Adapted],
        route: routes.ImportanceRoute,
        most: int,
        rng: Generator,
        so_far: ImportanceSample | None = None,
    ) -> ImportanceSample:
        sample = super().sample(space, pair, route, most, rng, so_far)
        if sample.reasons():
            return sample
        return enlarged(sample, space, [each.proposal for each in pair], rng, self.count)

    def posterior(self, sample: ImportanceSample, rng: Generator) -> Array:
        return distinct_draws(sample, rng, self.count)
