"""Presenting the causes of a closed form's miss."""

from collections.abc import Iterator, Mapping
from typing import Any

from marglik.common.phrases import named
from marglik.comparison.explaining import Causes
from marglik.methods.causes import MEANINGS
from marglik.report.blocks import Block, Table, number
from marglik.report.presentable import Presentable


class Explanation(Presentable, Mapping[str, float]):
    """A mapping from causes to their shares of a closed form's miss, which add up to it.

    Attributes
    ----------
    model, method : str
    miss, error : float
        The form's value less the reference, and the reference's error, which ``"shape"`` takes up.
    against : str or None
        For a form that lacks a constant, the best model: the miss is then in ln B against it.
    """

    def __init__(self, causes: Causes) -> None:
        self._causes, self.model, self.method = causes, causes.model, causes.method
        self.miss, self.error = float(sum(causes.shares.values())), causes.error
        self.against = causes.against

    def __getitem__(self, cause: str) -> float:
        return float(self._causes.shares[cause])

    def __iter__(self) -> Iterator[str]:
        return iter(self._causes.shares)

    def __len__(self) -> int:
        return len(self._causes.shares)

    def _records(self) -> list[dict[str, Any]]:
        about = {"model": self.model, "method": self.method, "against": self.against}
        return [about | {"cause": cause, "share": share} for cause, share in self.items()]

    def _blocks(self) -> list[Block]:
        rows = [[k, number(share, sign="+"), MEANINGS.get(k, "")] for k, share in self.items()]
        quantity = f"ln B against {named(self.against)}" if self.against else "ln Z"
        rows.append(["miss", number(self.miss, 2, self.error, "+"), f"in {quantity}"])
        doubt = self._causes.doubt and f"The reference is in doubt, as {self._causes.doubt}."
        title = f"Why {self.method} misses on {named(self.model)}"
        return [Table(title, ["cause", "share", "meaning"], rows, doubt or "")]
