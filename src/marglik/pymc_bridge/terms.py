"""An imported model's log density, term by term."""

from marglik.model.targets.terms import Terms
from marglik.pymc_bridge.density import Density


def terms_of(density: Density) -> Terms | None:
    return None
