"""A model whose evidence is known."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from math import isfinite
from numbers import Real

from marglik.common.errors import MarglikError
from marglik.model.declarations.model import Model


@dataclass(frozen=True)
class Problem:
    """A model whose evidence is known, for `validate`.

    Parameters
    ----------
    build : callable
        Takes no arguments and returns the `Model`.
    log_z : float
        Its true ln Z.
    error : float
        How far `log_z` itself may be off.
    tags : list of str
        What makes it hard. Results are summed up by tag.
    source : str
        Where the problem and its answer come from.
    family : str, optional
        Problems of one family are rival models of the same data. Models that hold the same
        observations are taken as one without it.
    files : list of str
        The public data files that it needs. See `fetch_data`.
    recompute : callable, optional
        Works out `log_z` afresh, with none of marglik's methods.

    Examples
    --------
    >>> def coin():
    ...     return ml.Model(lambda p: np.log(p), p=ml.Uniform(0, 1))
    >>> problem = ml.Problem(coin, log_z=np.log(0.5))
    """

    build: Callable[[], Model] = field(repr=False)
    log_z: float
    error: float = 0.0
    tags: Sequence[str] = ()
    source: str = ""
    _: KW_ONLY
    family: str | None = None
    files: Sequence[str] = ()
    recompute: Callable[[], float] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise MarglikError("A Problem takes a function that builds its model: lambda: model.")
        if not (isinstance(self.log_z, Real) and isfinite(self.log_z)):
            raise MarglikError(f"A Problem's log_z must be a finite number, not {self.log_z!r}.")
        if not (isinstance(self.error, Real) and isfinite(self.error) and self.error >= 0):
            raise MarglikError(f"A Problem's error must be 0 or more, not {self.error!r}.")
        tags = [self.tags] if isinstance(self.tags, str) else self.tags or ()
        object.__setattr__(self, "tags", tuple(map(str, tags)))

    def model(self) -> Model:
        """The model, built afresh."""
        return self.build()
