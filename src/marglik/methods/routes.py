"""Which algorithms run: a pure function for each method, from a model's traits to a frozen record.

Every threshold that picks an algorithm is in `THRESHOLDS`, with the problem of `ml.problems` (or of
validation/) that needs it. A threshold may change how fast the answer comes, and never which
answer. The engines are told these records, and never ask whether a model is large or has a budget.
"""

from dataclasses import dataclass, replace
from math import inf

from marglik.fitting.search.result import SearchRoute
from marglik.sampling.checks.laplace_error import LaplaceRoute
from marglik.sampling.importance import Schedule
from marglik.sampling.nested.driver import NestedRoute
from marglik.sampling.proposals.adaptation import Adaptation


@dataclass(frozen=True)
class Thresholds:
    """Each limit is inclusive: at that value the route is still the one named."""

    #: Parameters up to which a model is scanned, and its draws may be bridged by a mixture. Each
    #: of a scan's Hessians takes the square of this many calls: "50 Poisson rates".
    scanned_parameters: int = 20
    #: Array elements in one call up to which an imported model is scanned: "logistic, 20,000 rows".
    scanned_work: int = 40_000
    #: Distinct shapes of a line up to which a scan meets them all, and needs no matched filter:
    #: "decay" has fewer, and "3 peaks" hundreds.
    scanned_shapes: int = 12
    #: Calls from which a budget is ample, and selects no route but by `guided_budget`. The scan of
    #: the pharmacokinetic model takes 8,000, and may take 40% of a budget.
    ample_budget: int = 20_000
    scan_share: float = 0.4
    #: Hyperparameters up to which they are integrated by quadrature, whose nodes grow fivefold with
    #: each: "radon, 175" has 3, and "horseshoe, 21" too many.
    quadrature_dimensions: int = 4
    #: The share of Z in the heaviest mode from which lattices about it alone serve as a proposal:
    #: an item-response model whose discriminations may all change sign has a half.
    lattice_share: float = 0.999
    #: Entries from which a vector counts as effects. Fewer are quicker to sample whole: "eight
    #: schools" has 8, and the two coefficients of "radiata x, PyMC" are no hierarchy.
    fewest_effects: int = 5
    #: Separate lines from which proposals have a factor for each: "5 peaks, log area".
    product_lines: int = 3
    #: Non-linear parameters up to which light adaptation and ellipsoids do: "muon 2, N=4" and the
    #: pharmacokinetic model.
    few_dimensions: int = 6
    #: Parameters up to which a mixture can be learnt from draws: "many corners" has 24, and "50
    #: Poisson rates" too many.
    adapted_parameters: int = 40
    #: The draws of a joint model's shared parameters that `max_draws` always allows, and those from
    #: which their proposal is worth adapting: the ten IRIS spectra, with two lines each.
    shared_draws: int = 1000
    adapted_draws: int = 2500
    #: The efficiency past which a proposal needs no adapting ("muon 2, N=2"), and past which it is
    #: not given up for another ("hierarchical, funnel").
    good_efficiency: float = 0.4
    workable_efficiency: float = 0.08
    #: The efficiency past which independence steps alone mix the chains: "banana".
    sufficient_efficiency: float = 0.025
    #: Parameters up to which the guided sampler can follow a large model ("a slope of either sign"
    #: has 22), and the budget from which there are calls left for it ("two modes").
    guided_parameters: int = 30
    guided_budget: int = 150_000
    #: The share of Z that the modes in which chains start must hold: "ridge".
    started_share: float = 0.5
    #: The probit of the heaviest mode up to which `nested` is run, whose time grows as its square,
    #: and up to which PyMC's quantiles, which end at 8, serve `importance`:
    #: the changed problems of validation/ whose prior is moved far.
    nested_probit: float = 25.0
    imported_probit: float = 6.0
    #: What is run unasked: the array elements that one core gets through in five minutes
    #: ("logistic, 20,000 rows"), and the parameters of `nested` ("200 Poisson rates") and of a fit.
    most_work: float = 1.25e11
    nested_parameters: int = 50
    fitted_parameters: int = 3000


THRESHOLDS = Thresholds()


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What is known of a model before any of it is run, and the budget of the run."""

    parameters: int
    #: A curve or a regression, which has a Jacobian at any size.
    is_curve: bool = False
    #: Imported from PyMC; and, of those, reduced to its hyperparameters.
    is_imported: bool = False
    is_reduced: bool = False
    #: Of those, reduced by a quadrature over each group.
    is_grouped: bool = False
    #: About how many array elements one call costs.
    work: int = 100
    #: Whether its function takes one point at a time.
    is_one_by_one: bool = False
    budget: int | None = None

    @property
    def is_large(self) -> bool:
        """Whether a scan of the prior would take too long."""
        is_heavy = self.is_reduced or (self.is_imported and self.work > THRESHOLDS.scanned_work)
        return not self.is_curve and (is_heavy or self.parameters > THRESHOLDS.scanned_parameters)

    @property
    def has_small_budget(self) -> bool:
        """Whether the budget selects routes that take fewer calls."""
        return (self.budget or inf) < THRESHOLDS.ample_budget

    @property
    def calls_are_costly(self) -> bool:
        """Whether calls are what a run costs, so that it should make as few as it can."""
        return self.has_small_budget or self.is_one_by_one


@dataclass(frozen=True, kw_only=True)
class Shape:
    """What the search has shown of a posterior. The defaults are those of one plain mode."""

    #: The parameters that are drawn from their conditional, and the others.
    linear: int = 0
    nonlinear: int = 1
    #: The lines that the matched filter placed, and whether any lines are indistinguishable.
    separate_lines: int = 0
    has_repeated_lines: bool = False
    has_faint_line: bool = False
    #: Whether the search was as fine as the data resolve, and whether it doubts its own result.
    is_exhaustive: bool = False
    is_incomplete: bool = False
    #: The kinds of the reasons against one Gaussian, and each mode's share of Z, largest first.
    doubts: frozenset[str] = frozenset()
    shares: tuple[float, ...] = (1.0,)
    #: The largest size of a probit at the heaviest mode, of parameters that are not linear.
    probit: float = 0.0

    @property
    def has_factors(self) -> bool:
        """Whether proposals have a factor for each line."""
        return self.separate_lines >= THRESHOLDS.product_lines

    @property
    def has_spare_line(self) -> bool:
        """Whether a line is faint, superfluous or overlaps another."""
        is_loose = self.has_repeated_lines and bool(self.doubts & {"singular", "overlap"})
        return self.has_faint_line or is_loose


def search(traits: Traits) -> SearchRoute:
    """Return how to search for modes. Every method shares this route."""
    budget, uses_basis = traits.budget or inf, not traits.has_small_budget
    if traits.is_large:
        return SearchRoute("multi-start", "the model is too large or costly to scan")
    if traits.has_small_budget and traits.parameters:
        return SearchRoute("short-scan", "the budget is small", budget, uses_basis)
    why = "the model is a curve, or has few parameters"
    calls = THRESHOLDS.scan_share * budget
    return SearchRoute("scan", why, calls, uses_basis, THRESHOLDS.scanned_shapes, by_parts=True)


def integrates_effects(parameters: int, effects: int, from_prior: bool) -> bool:
    """Return whether a sampler works on the reduced model, of a model that has latent effects.

    One that starts `from_prior` takes so many calls that it gains less by it.
    """
    if from_prior and effects < THRESHOLDS.fewest_effects:
        return False
    is_large = parameters > THRESHOLDS.scanned_parameters * (2 if from_prior else 1)
    return is_large or by_quadrature(parameters - effects)


def by_quadrature(hyperparameters: int) -> bool:
    """Return whether `integrated-laplace` integrates these by quadrature, or by Laplace again."""
    return hyperparameters <= THRESHOLDS.quadrature_dimensions


def laplace(traits: Traits) -> LaplaceRoute:
    """Return how to check Laplace's approximation."""
    if traits.is_large:
        return LaplaceRoute((100, 400, 1500), is_brief=True)
    return LaplaceRoute((250, 1750, 8000, 20_000)[: 3 if traits.calls_are_costly else 4], False)


def adaptation(
    traits: Traits, shape: Shape, target_error: float = 0.0, max_draws: float = inf
) -> Adaptation:
    """Return how to adapt a mixture. `importance` gives its `target_error` on a small model."""
    is_few = 0 < shape.nonlinear <= THRESHOLDS.few_dimensions and not shape.has_factors
    is_clear = bool(target_error and shape.separate_lines and not shape.has_faint_line)
    return Adaptation(
        is_light=is_few and bool(shape.linear or traits.has_small_budget),
        enough=min(max(0.01 / (target_error or 0.01), 0.1), 0.35),  # coarse targets ask less
        workable=THRESHOLDS.workable_efficiency,
        trusts_start=traits.is_reduced or is_clear,
        calls=max_draws,  # a proposal is not worth more calls than will be made with it
    )


@dataclass(frozen=True)
class ImportanceRoute:
    """How `importance` samples one model, or one form of it."""

    #: "quadrature", "lattices", "regression", "modes", "modes alone" or "adaptive". If "lattices"
    #: or "modes" is not good, it is adapted.
    proposal: str
    why: str
    schedule: Schedule
    #: The most draws of each attempt. Between attempts the proposals are adapted again.
    attempts: tuple[int, ...]
    #: Whether a regression, or a joint model's two levels, may give way to one adapted mixture.
    may_adapt: bool = True


def importance(
    traits: Traits, shape: Shape, target_error: float, max_draws: int, may_regress: bool = True
) -> ImportanceRoute:
    """Return the route of `importance`. After a regression has failed, `may_regress` is False."""
    # Where each draw is a computation of its own, batches are small and so is the limit.
    sparing, few_draws = Schedule(250, 0.3), (max(max_draws // 20, min(1000, max_draws)),)
    if traits.is_reduced and by_quadrature(traits.parameters):
        schedule = Schedule(125, 0.3, least_size=200)  # the nodes have shown where the mass is
        return ImportanceRoute("quadrature", "there are few hyperparameters", schedule, few_draws)
    if traits.is_grouped and shape.shares[0] >= THRESHOLDS.lattice_share:
        return ImportanceRoute("lattices", "there are many beside the groups", sparing, few_draws)
    if traits.is_reduced:
        return ImportanceRoute("adaptive", "there are many hyperparameters", sparing, few_draws)
    if traits.is_large and may_regress:
        may_adapt = traits.parameters <= THRESHOLDS.adapted_parameters
        return ImportanceRoute("regression", "the model is large", sparing, few_draws, may_adapt)
    is_light = adaptation(traits, shape).is_light
    size = _least_size(target_error)
    if traits.has_small_budget:  # this effective size gives an error of 0.1
        schedule, attempts = Schedule(450, 1.0, least_size=100), []
    elif is_light:
        schedule = Schedule(450, 4.0, size)
        due = max(size, target_error**-2) / THRESHOLDS.workable_efficiency
        attempts = [min(int(multiple * due), max_draws) for multiple in (0.8, 2, 8)]
    else:
        schedule = Schedule(1500, 1.0, size)
        attempts = [max(max_draws // part, min(20_000, max_draws)) for part in (4, 2)]
    rising = tuple(dict.fromkeys([*attempts, max_draws]))
    is_plain = not (shape.has_faint_line or shape.is_incomplete or shape.doubts)
    if is_plain and (traits.calls_are_costly or (is_light and shape.is_exhaustive)):
        why = "there is one plain mode, and a walk has nothing to find or costs too much"
        return ImportanceRoute("modes", why, schedule, rising)
    why = "the search's Gaussians may not cover the posterior"
    return ImportanceRoute("adaptive", why, schedule, rising)


def explores_part(shape: Shape) -> bool:
    """Return whether the proposal of a joint model's part is adapted, however good it seems."""
    return bool(shape.nonlinear and (shape.has_faint_line or shape.is_incomplete or shape.doubts))


def joint_importance(
    traits: Traits, shape: Shape, target_error: float, max_draws: int, each: float
) -> ImportanceRoute:
    """Return the route over the shared parameters. A part makes `each` draws at one of those."""
    most_draws = max(min(THRESHOLDS.shared_draws, max_draws), int(max_draws / max(each, 10)))
    size = _least_size(target_error)
    schedule = Schedule(50 + size // 2, 1.0, size)
    attempts = tuple(dict.fromkeys([max(most_draws // 4, min(2000, most_draws)), most_draws]))
    is_small = traits.parameters <= THRESHOLDS.adapted_parameters
    if explores_part(shape):
        why = "the search's Gaussians may not cover the shared parameters"
        return ImportanceRoute("adaptive", why, schedule, attempts, is_small)
    if not shape.nonlinear or most_draws < THRESHOLDS.adapted_draws:
        why = "nothing is shared, or adapting would take more draws than the sample"
        return ImportanceRoute("modes alone", why, schedule, (most_draws,), is_small)
    why = "the shared parameters have plain modes"
    return ImportanceRoute("modes", why, schedule, attempts, is_small)


def _least_size(target_error: float) -> int:
    """An effective size of 400 gives an error of 0.05, which a rough value does not need."""
    return int(min(max(4 / target_error**2, 100), 400) + 0.5)


def pilot_draws(traits: Traits) -> int:
    """Return the size of the pilot sample of a sampler that starts from the prior."""
    return 400 if traits.is_reduced or traits.is_one_by_one else 2000


def nested(traits: Traits, shape: Shape | None, sample: str, **settings: float) -> NestedRoute:
    """Return the route of `nested`. `shape` is None if the search failed."""
    is_plain = shape and not (shape.is_incomplete or shape.doubts - {"bound"})
    is_plain = shape and is_plain and not (shape.linear or shape.has_repeated_lines)
    is_few = traits.parameters <= THRESHOLDS.few_dimensions and not traits.is_imported
    if sample != "batched":
        choice = sample, "it was asked for"
    elif traits.is_reduced and by_quadrature(traits.parameters):
        choice = "unif", "on few hyperparameters, ellipsoids take a tenth of the calls of walks"
    elif is_plain and is_few and traits.calls_are_costly:
        choice = "rejection", "calls are costly, and ellipsoids fit one plain mode"
    else:
        choice = "walks", "they suit any posterior"
    return NestedRoute(*choice, traits.is_reduced, **settings)  # type: ignore[arg-type]


@dataclass(frozen=True)
class McmcRoute:
    """How `mcmc` samples."""

    #: Where NUTS alone starts: "modes" or "prior". None goes straight to the guided sampler.
    starts: str | None
    why: str
    #: Whether the guided sampler takes over if NUTS alone does not give an ok result.
    falls_back: bool
    #: How long NUTS alone is tried. These are as in `sampling.mcmc.nuts.Sampling`.
    depth: int = 6
    patience: float = inf
    promising_share: float = 0.0
    #: Whether it is only the budget that leaves no fallback.
    lacks_calls: bool = False


def mcmc(traits: Traits, is_hierarchy: bool, sampler: str, jumps: int | None) -> McmcRoute:
    """Return the route of `mcmc`. `jumps` is None at its default."""
    if sampler == "guided" or (sampler == "auto" and jumps):
        return McmcRoute(None, "the guided sampler was asked for", True)
    can_follow = not traits.is_large or traits.parameters <= THRESHOLDS.guided_parameters
    has_calls = (traits.budget or inf) >= THRESHOLDS.guided_budget
    may_fall_back = sampler == "auto" and jumps is None and can_follow
    falls_back = may_fall_back and has_calls
    route = McmcRoute("modes", "the search's modes are at hand", falls_back)
    route = replace(route, lacks_calls=may_fall_back and not has_calls)
    # On a hierarchy the guided sampler is a slow way out, so NUTS is tried for longer.
    if traits.is_large or is_hierarchy:
        why = "a mode is costly to find, or says little of the mass"
        return replace(route, starts="prior", why=why, depth=8, patience=3 if falls_back else inf)
    return replace(route, patience=1, promising_share=0.06) if falls_back else route


def may_hold_effects(sizes: list[int]) -> bool:
    """Return whether variables of these sizes, with a gradient, count as a hierarchy for `mcmc`."""
    return len(sizes) > 1 and max(sizes) >= THRESHOLDS.fewest_effects


def is_beyond_quantiles(shape: Shape) -> bool:
    """Return whether an imported model is better sampled in PyMC's coordinates than in probits."""
    return shape.probit > THRESHOLDS.imported_probit


def nested_obstacle(shape: Shape) -> str | None:
    """Return why `nested` would not finish: its steps grow as the square of the probit."""
    if shape.probit > THRESHOLDS.nested_probit:
        return f"The posterior lies {shape.probit:,.0f} standard deviations out in a prior's tail."
    return None


def nuts_obstacle(shape: Shape, chains: int) -> str | None:
    """Return why NUTS alone cannot be trusted from the modes: R-hat can look well and be wrong."""
    if shape.is_incomplete:
        return "The search may have missed modes."
    if shape.has_spare_line:
        return "A line is faint or superfluous, or two overlap."
    if sum(shape.shares[:chains]) < THRESHOLDS.started_share:
        return "The posterior is spread over more modes than there are chains."
    return None


def independence_steps(jumps: int, efficiency: float) -> tuple[int, bool]:
    """Return the guided sampler's proposals after a trajectory, and whether they suffice."""
    if not jumps or efficiency <= THRESHOLDS.sufficient_efficiency:
        return jumps, False
    return round(jumps * min(max(THRESHOLDS.good_efficiency / efficiency, 1), 8)), True


def minutes_of(work: float) -> float:
    """Return about how long one core takes for so many array elements."""
    return 5 * work / THRESHOLDS.most_work


def too_long(work: float) -> str | None:
    """Return why a run is not started unasked. It counts, since the clock must change no result."""
    minutes = minutes_of(work)
    return f"it would take about {minutes:,.0f} minutes" if minutes > 5 else None


def too_many_to_fit(parameters: int) -> str | None:
    """Return why there can be no fit, which holds several full matrices and their eigenvectors."""
    if parameters > THRESHOLDS.fitted_parameters:
        return f"a fit of {parameters:,} parameters is too large to hold"
    return None
