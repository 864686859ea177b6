"""How the graphs of an imported model are evaluated: by marglik's interpreter, or by PyTensor."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from marglik.common.arrays import Array
from marglik.pymc_bridge.compiled import Compiled, loops_of
from marglik.pymc_bridge.fallbacks import Fallbacks
from marglik.pymc_bridge.interpreter import BatchProgram, Program, replaced
from marglik.pymc_bridge.loops import is_plain_loop

# Speed: with more observations or parameters than this, batches do not repay their making.
MOST_OBSERVATIONS, _MOST_PARAMETERS = 4000, 60
# Speed: a scan of more NumPy calls than this, 20 ms at one point, repays compiling.
_MOST_STEPS = 10_000
# Speed: in array elements, the overhead of a compiled call, and that of each operation in it.
_COMPILED_CALL, _COMPILED_STEP = 20_000, 20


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
        self._stable = stable = replaced(densities, {})
        program = Program([point], stable)
        self.signature = program.signature
        self.densities = self._program(stable, program)
        #: Why PyTensor evaluates the densities, if it does.
        self.compiled_because = None
        if by_pytensor:
            self.compiled_because = "marglik's interpreter gave other values than PyMC"
        elif isinstance(self.densities.one, Compiled):
            self.compiled_because = "it has a scan"

    @cached_property
    def work(self) -> int:
        """About how many array elements the densities cost at one row of a batch.

        Python's loops, the steps of a scan and factorisations count by the time that they take.
        """
        work = self.densities.work(self._trial)
        if work is None:
            cost = Program([self._point], self._stable).cost(self._trial[0])
            work = _COMPILED_CALL + cost.elements + _COMPILED_STEP * cost.steps
        return int(work)

    def batch(self, outputs: Sequence[Any]) -> BatchProgram:
        """Return the program of more graphs of `point`."""
        return self._program(replaced(outputs, {}))

    def _program(self, outputs: list[Any], program: Program | None = None) -> BatchProgram:
        inputs, fallbacks, loops = [self._point], self._fallbacks, loops_of(outputs)
        if not self.by_pytensor and all(map(is_plain_loop, loops)):
            program = program or Program(inputs, outputs)
            trial = [self._trial] if self._is_small else None
            interpreted = BatchProgram(inputs, outputs, trial, fallbacks, program)
            if not loops or (
                program.cost(self._trial[0]).steps <= _MOST_STEPS and interpreted.batched
            ):
                return interpreted
        return BatchProgram(inputs, outputs, None, fallbacks, Compiled(inputs, outputs, fallbacks))
