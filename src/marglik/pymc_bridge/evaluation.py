"""How the graphs of an imported model are evaluated: by marglik's interpreter, or by PyTensor."""

from collections.abc import Sequence
from typing import Any

from marglik.common.arrays import Array
from marglik.pymc_bridge.compiled import Compiled, has_loop
from marglik.pymc_bridge.fallbacks import Fallbacks
from marglik.pymc_bridge.interpreter import BatchProgram, Program, replaced

# Speed: with more observations or parameters than this, batches do not repay their making.
MOST_OBSERVATIONS, _MOST_PARAMETERS = 4000, 60


class Evaluator:
    """Programs for graphs of one flat vector, `point`. The first are the model's `densities`.

    `trial` holds rows at which batches are checked, and `size` is about how many elements the
    largest array of one evaluation has. With `by_pytensor`, the interpreter evaluates nothing.
    """

    def __init__(
        self,
        point: Any,
        densities: Sequence[Any],
        trial: Array,
        size: int,
        fallbacks: Fallbacks,
        by_pytensor: bool = False,
    ) -> None:
        self._point, self._trial, self._fallbacks = point, trial, fallbacks
        self.by_pytensor = by_pytensor
        self._is_small = size <= MOST_OBSERVATIONS and trial.shape[1] <= _MOST_PARAMETERS
        stable = replaced(densities, {})
        program = Program([point], stable)
        self.signature = program.signature
        #: Why PyTensor evaluates the densities, if it does.
        self.compiled_because = None
        if by_pytensor:
            self.compiled_because = "marglik's interpreter gave other values than PyMC"
        elif has_loop(stable):
            self.compiled_because = "it has a scan"
        self.densities = self._program(stable, program)

    def batch(self, outputs: Sequence[Any]) -> BatchProgram:
        """Return the program of more graphs of `point`."""
        return self._program(replaced(outputs, {}))

    def _program(self, outputs: list[Any], program: Program | None = None) -> BatchProgram:
        inputs, fallbacks = [self._point], self._fallbacks
        if self.by_pytensor or has_loop(outputs):
            compiled = Compiled(inputs, outputs, fallbacks)
            return BatchProgram(inputs, outputs, None, fallbacks, compiled)
        trial = [self._trial] if self._is_small else None
        return BatchProgram(inputs, outputs, trial, fallbacks, program)
