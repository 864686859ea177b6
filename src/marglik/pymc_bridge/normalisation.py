"""Whether a PyMC model's prior and likelihood integrate to 1, and what makes up for it if not."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm

from marglik.common.arrays import Array
from marglik.common.remarks import Note, Reason
from marglik.model.priors.pseudo_prior import PseudoPrior
from marglik.pymc_bridge.custom_densities import (
    likelihood_reasons,
    prior_reasons,
    unchecked_likelihood,
)
from marglik.pymc_bridge.cuts import Cut, cuts_of
from marglik.pymc_bridge.exact_densities import FAMILIES, exact_densities
from marglik.pymc_bridge.fallbacks import logger
from marglik.pymc_bridge.families import is_derived, is_tested, parts_of
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.graphs import Graphs
from marglik.pymc_bridge.interpreter import Program, replaced

# Correctness: in ln density, what rounding can explain between two ways to one density.
_ROUNDING = 1e-6


@dataclass
class Findings:
    #: ln of what makes up for the part of the prior that transforms cut off, and its error.
    log_factor: float = 0.0
    error: float = 0.0
    reasons: list[Reason] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    #: The variables on whose priors `log_factor` depends.
    cut_parents: tuple[str, ...] = ()

    def after_widening(self, variables: list[str]) -> "Findings":
        """Return the findings with a reason if new priors on these leave `log_factor` wrong."""
        found = replace(self, reasons=list(self.reasons))
        if names := [each for each in variables if each in self.cut_parents]:
            found.distrust(
                f"The width of {names[0]}'s prior sets how much a transform cuts from another "
                "prior, and that was made up only for the declared width.",
                "Declare the model in PyMC with the other width.",
            )
        return found

    def distrust(self, cause: str, advice: str) -> None:
        self.reasons.append(Reason("normalisation", cause, advice))

    def note(self, text: str) -> None:
        self.notes.append(Note("prior", text))


def examine(
    graphs: Graphs, draws: list[Array] | None, pseudo_prior: PseudoPrior, is_vouched: bool
) -> Findings:
    """Return what is known of the normalisation, given draws of each free variable, if any.

    `is_vouched` says that the user answers for the Potentials and for custom likelihoods.
    """
    model, found = graphs.model, Findings()
    if model.potentials and not is_vouched:
        names = ", ".join(each.name for each in model.potentials)
        found.distrust(
            f"The Potential {names} was counted as likelihood.",
            "If it is a normalised likelihood, "
            'say so with potentials="likelihood". If it shapes the prior, this value lacks the '
            "prior's normalisation: use a truncated or other proper distribution instead.",
        )
    if draws is None:
        found.distrust(
            "The prior cannot be drawn from, so nothing shows that it integrates to 1.",
            "Give custom distributions a `dist` or `random` function, and keep every parameter "
            "of a prior within its range.",
        )
    cuts = cuts_of(graphs, draws)
    for cut in cuts:
        _make_up(cut, found)
    with np.errstate(all="ignore"):
        for index, variable in enumerate(graphs.free):
            if not is_tested(model, variable):
                own = sum(each.log_factor for each in cuts if each.names == (variable.name,))
                found.reasons += prior_reasons(graphs, index, pseudo_prior, own)
        for variable in () if is_vouched else graphs.snapshot.observed:
            if not is_derived(model, variable):
                _examine_likelihood(graphs, variable, found)
        for variable in (*graphs.free, *graphs.snapshot.observed):
            _measure_pymc(graphs, variable, found)
    return found


def _make_up(cut: Cut, found: Findings) -> None:
    names = " and ".join(cut.names)
    found.log_factor += cut.log_factor
    found.cut_parents += cut.parents
    found.error = float(np.hypot(found.error, cut.error))
    if cut.ordered:
        count = cut.ordered[-1]
        found.note(f"{names} is ordered, which leaves 1/{count}! of its prior; that was made up.")
    if cut.log_share is None:
        found.distrust(
            f"The transform of {names} cuts off part of its prior, so the prior does not "
            "integrate to 1 and this value is too low.",
            "Use pm.Truncated, or give ordered entries one common prior.",
        )
    elif cut.error:
        found.note(
            f"The transform of {names} keeps {np.exp(cut.log_share):.3g} of its prior; that was "
            f"made up from prior draws, to {cut.error:.3f} in ln Z."
        )
    elif not cut.ordered:
        found.note(f"The transform of {names} cuts off under 1% of its prior.")


def _examine_likelihood(graphs: Graphs, variable: Any, found: Findings) -> None:
    text = f"The log density of {variable.name} is not one of PyMC's own, and was used as written."
    found.notes.append(Note("evaluation", text))
    reasons = [unchecked_likelihood(variable.name)]
    with graphs.fallbacks.noting(f"The likelihood of {variable.name} could not be integrated"):
        reasons = likelihood_reasons(graphs, variable)
    found.reasons += reasons


def _measure_pymc(graphs: Graphs, variable: Any, found: Findings) -> None:
    """Leave a note if the installed PyMC's density of a variable is not the exact one."""
    kinds = {type(each) for each in parts_of(graphs.model, variable)}
    if not (family := " and ".join(sorted({FAMILIES[k] for k in kinds & FAMILIES.keys()}))):
        return

    def at_trial_rows() -> Array:
        total = graphs.on_point(graphs.on_parts([graphs.model.logp([variable])]))
        program = Program([graphs.point], replaced(total, {}, quickly=True))
        return np.array([program(row)[0] for row in graphs.trial])

    try:
        with exact_densities():
            exact = at_trial_rows()
        with interpreted():
            excess = at_trial_rows() - exact
    except Exception:
        logger.debug("PyMC's own density of %s cannot be evaluated.", variable.name, exc_info=True)
        return found.note(f"The exact {family} density of {variable.name} replaced PyMC's.")
    excess = excess[np.isfinite(excess)]
    if len(excess) and np.abs(excess).max() > _ROUNDING:
        how = (
            f"is off by {excess[0]:+.2f} in ln Z"
            if np.ptp(excess) < _ROUNDING
            else "is off by a factor that varies, so that its posterior differs too"
        )
        found.note(
            f"PyMC {pm.__version__}'s {family} density of {variable.name} {how}. The exact one "
            "was used."
        )
    return None
