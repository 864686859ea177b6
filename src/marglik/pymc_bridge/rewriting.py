"""Copies of PyTensor graphs: in numerically stable forms, and for batches of points."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import FunctionGraph, rewrite_graph, vectorize_graph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import MergeOptimizer, in2out, node_rewriter
from pytensor.tensor.subtensor import AdvancedIncSubtensor, AdvancedSubtensor

from marglik.pymc_bridge.internals import local_check_parameter_to_ninf_switch

# Speed: rewriting takes time with the size of an expression written out. For an unrolled
# iteration, such as Newton's for an orbit, that doubles with each step and would never end.
_LARGEST_REWRITTEN = 1e5
# Without ShapeOpt, rewriting some gradients (ZeroSumNormal on PyMC 5) never ends.
_REWRITES = ("ShapeOpt", "canonicalize", "stabilize")
_CHECKS = "local_check_parameter_to_ninf_switch"
# Speed: merging two slices saves a microsecond. On a scan it is a third of the time of rewriting.
_NOT_WORTH_IT = ("local_subtensor_merge",)


def replaced(
    outputs: Sequence[Any], replacements: dict[Any, Any], quickly: bool = False
) -> list[Any]:
    """A copy on new inputs, in numerically stable forms, with -inf for failed parameter checks.

    A graph that will be run only a few times, and nowhere extreme, is not worth making stable.
    """
    copies = clone_replace(list(outputs), replacements)
    return _rewritten(copies, (_CHECKS,) if quickly else (*_REWRITES, _CHECKS))


def _rewritten(outputs: list[Any], rewrites: tuple[str, ...]) -> list[Any]:
    """The outputs of the graph, which is changed in place."""
    if rewrites != (_CHECKS,) and _written_out_size(outputs) <= _LARGEST_REWRITTEN:
        return list(rewrite_graph(outputs, include=rewrites, exclude=_NOT_WORTH_IT, clone=False))
    graph = FunctionGraph(outputs=outputs, clone=False)
    if _CHECKS in rewrites:
        in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    MergeOptimizer().rewrite(graph)
    return list(graph.outputs)


def _written_out_size(outputs: Sequence[Any]) -> float:
    """The operations in the longest output, if each were repeated wherever its result is used."""
    sizes: dict[Any, float] = {}
    for node in FunctionGraph(outputs=list(outputs), clone=False).toposort():
        sizes |= dict.fromkeys(node.outputs, 1.0 + sum(sizes.get(v, 0.0) for v in node.inputs))
    return max(sizes.values(), default=0.0)


def vectorised(
    inputs: Sequence[Any], outputs: Sequence[Any], varies: list[bool]
) -> tuple[list[Any], list[Any]]:
    """Return the inputs and outputs of a copy in which the inputs that vary have a batch axis."""
    rows = [
        each.type.clone(shape=(None, *each.type.shape))() if has_rows else each
        for each, has_rows in zip(inputs, varies, strict=True)
    ]
    graph = FunctionGraph(outputs=clone_replace(list(outputs)), clone=False)
    in2out(_by_flat_places).rewrite(graph)
    changes = {old: new for old, new in zip(inputs, rows, strict=True) if old is not new}
    batched = clone_replace(vectorize_graph(graph.outputs, changes))
    # A check that is left now covers all rows. It must raise, and not make them all impossible.
    return rows, _rewritten(batched, _REWRITES)


@node_rewriter([AdvancedIncSubtensor])
def _by_flat_places(graph: Any, node: Any) -> list[Any] | None:
    """PyTensor 2 cannot batch a change to `x[:, places]`, but can one to a vector's entries."""
    array, values, *index = node.inputs
    if all(isinstance(each.type, pt.TensorType) for each in index):
        return None
    places = pt.arange(array.size).reshape(array.shape, ndim=array.ndim)
    pattern = [node.op.idx_list] if hasattr(node.op, "idx_list") else []
    changed = pt.inc_subtensor(
        array.ravel()[AdvancedSubtensor(*pattern)(places, *index)],
        values,
        set_instead_of_inc=node.op.set_instead_of_inc,
        ignore_duplicates=node.op.ignore_duplicates,
    )
    return [changed.reshape(array.shape, ndim=array.ndim)]
