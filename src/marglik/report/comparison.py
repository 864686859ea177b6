"""A comparison as users hold it: its numbers, and the ways to show and keep them."""

from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marglik.common.arrays import Array, as_numbers
from marglik.comparison import averaging
from marglik.comparison.conclusion import conclusion, standing
from marglik.comparison.explaining import explain
from marglik.comparison.results import Results, analysis_of
from marglik.report import sections, text
from marglik.report.blocks import Block
from marglik.report.brief import brief
from marglik.report.explanation import Explanation
from marglik.report.pages import comparison_page
from marglik.report.paragraph import methods_text
from marglik.report.presentable import PathOrNone, Presentable, written
from marglik.report.sensitivity import Sensitivity
from marglik.running.registry import as_method
from marglik.running.sensitivity import sweep
from marglik.storage import saving


class Comparison(Presentable, Results):
    """Several models' evidences, by several methods, checked against each other.

    ``comparison[model][method]`` is an `Evidence`. Probabilities and Bayes factors use each
    model's exact evidence if it has one, else the sampled values that agree, else a closed form.
    Make one with `compare` or `load`.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [1.02, 0.58, 0.38, 0.21, 0.14], sigma=0.02)
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> models = {"one": line.given(data), "two": line.repeat(2).given(data)}
    >>> result = ml.compare(models, methods=["laplace", "importance"], seed=1)
    >>> result.best
    'one'
    >>> factor = result.log_bayes_factor("one", "two")
    """

    @property
    def conclusion(self) -> str:
        """The outcome in words, with any reason to distrust it."""
        return " ".join(conclusion(self))

    @property
    def status(self) -> str:
        """``"ok"``; ``"suspect"`` if there are warnings or suspect values; or ``"failed"``."""
        return standing(self)

    @property
    def intervals(self) -> dict[str, dict[str, tuple[float, ...]]]:
        """By model and parameter, the posterior's median, 2.5% and 97.5%, if a sampler is ok."""
        summaries = analysis_of(self).record.summaries
        return {name: dict(each.intervals) for name, each in summaries.items() if each.intervals}

    def average(self, x: ArrayLike | None = None) -> tuple[Array, Array]:
        """The model-averaged curve and its standard deviation, at `x` or else at the data."""
        return averaging.average_curve(
            self, None if x is None else np.atleast_1d(as_numbers("x", x))
        )

    def average_parameters(self) -> dict[str, tuple[float, float, float]]:
        """For each parameter its averaged mean and standard deviation, and how probable it is.

        A regression without a column counts its coefficient as 0. Any other parameter is averaged
        over the models that have it. Repeated lines are named as their likes in the best model.
        """
        return averaging.average_parameters(self)

    def sensitivity(
        self,
        factors: Iterable[float] = (0.25, 0.5, 2, 4, 16),
        *,
        parameters: Sequence[str] | None = None,
        method: Any = "importance",
    ) -> Sensitivity:
        """How the Bayes factors move as the priors narrow or widen.

        Parameters
        ----------
        factors : iterable of float
            Multiples of each prior's width.
        parameters : list of str, optional
            Whose priors to change. By default all.
        method : str or method
            For the reruns, where the posterior draws cannot be reweighted.
        """
        return Sensitivity(sweep(self, factors, parameters, as_method(method)))

    def explain(self, model: str, method: str) -> Explanation:
        """Why a closed form misses the sampled value: a mapping from causes to their shares.

        Those of ``"laplace"`` are ``"bounds"``, ``"other modes"`` and ``"shape"``, and for repeated
        lines their overlap. The quickBayes forms and ``"bic"`` add the terms in which they differ
        from it. They lack a constant, so their miss is in ln B against the best model, as in the
        verdict; for the best model itself it is in ln Z. `plot.explanation` draws it.

        Parameters
        ----------
        model, method : str

        Returns
        -------
        Explanation
        """
        return Explanation(explain(self, model, method))

    def save(self, path: str | PathLike[str]) -> None:
        """Write JSON for `load`, with the posteriors as netCDF in a folder beside it.

        A path without a suffix is a folder, and gets ``comparison.json``.
        """
        saving.save(self, Path(path))

    def to_html(self, path: PathOrNone = None) -> str:
        """One self-contained page with the figures, also written to `path` if given."""
        return written(comparison_page(self, None), path)

    def to_text(self, path: PathOrNone = None) -> str:
        """Every table as text, where `print` shows only the answer. Also written to `path`."""
        return written(text.render(self._blocks()), path)

    def methods_text(self, path: PathOrNone = None) -> str:
        """A paper's methods paragraph from what ran, then its references and their BibTeX.

        It is also written to `path` if given.
        """
        return written(methods_text(self), path)

    def __str__(self) -> str:
        return text.render(brief(self, ".to_text()"))

    def _blocks(self) -> list[Block]:
        return sections.overview(self)

    def _records(self) -> list[dict[str, Any]]:
        shares, criteria, loo = self.probabilities, self.criteria, self.loo
        records = []
        for name, row in self.items():
            for method, each in row.items():
                check = analysis_of(self).check(name, method)
                records.append(
                    {
                        "model": name,
                        "method": method,
                        "log_z": each.log_z,
                        "error": np.nan if each.error is None else each.error,
                        "status": each.status,
                        "off_by": check.difference,
                        "verdict": check.verdict,
                        "changes": check.effect,
                        "same_choice": self.choice(method) == self.best,
                        "probability": shares[name],
                        **criteria.get(name, {}),
                        **{f"loo_{key}": value for key, value in loo.get(name, {}).items()},
                        "seconds": each.cost.seconds,
                        "reasons": " ".join(each.reasons),
                    }
                )
        return records
