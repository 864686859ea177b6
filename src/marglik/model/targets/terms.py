"""A model's log density as the sum of its terms. All values are unconstrained."""

from typing import Protocol

from marglik.common.arrays import Array


class TermsAtNodes(Protocol):
    """The terms at many values, or nodes, of some variables, while the others are held.

    `values` is one vector of all the parameters. `nodes` is (node, column), and stands in for
    those variables' columns, in rising order.
    """

    def __call__(self, values: Array, nodes: Array) -> Array:
        """Return the terms as (node, term)."""

    def gradient(self, values: Array, nodes: Array, weights: Array) -> Array:
        """Return the gradient of Σ weights × terms by the held columns, in rising order."""


class Terms(Protocol):
    #: For each variable, whether other variables set the location or scale of its entries.
    is_hierarchical: tuple[bool, ...]
    #: The columns of ln L₁₁, L₂₁ and ln L₂₂, as a row for each 2 by 2 Cholesky factor L.
    cholesky_pairs: Array

    def __call__(self, rows: Array) -> Array:
        """Return the terms of ln(prior × likelihood), as (row, term)."""

    def at_nodes(self, variables: list[int]) -> TermsAtNodes | None:
        """Return the same terms for many values of the variables at these places, if they batch."""
