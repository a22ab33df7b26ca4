"""Gauss-Newton steps that improve the curves of a family, while each pulse keeps its own free parameters.

An error of a curve can hide in the sizes and times of the pulses. So the directions in which each pulse's fit
is free are projected out of the step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from chainrun.core import Array
from chainrun.plugins.detector.family import Family
from chainrun.plugins.variations.sample import Coordinates, Sample

# The first splines of a pulse stay zero, since it begins on its baseline.
LEADING = 3
# The first two splines of a response curve stay zero, which makes the smallest pulses linear.
_STRAIGHT = 2
# Where no pulse decides, third differences of coefficients stay near this fraction of a curve's height, and
# one step changes a coefficient by about the second number.
_USUAL_BEND, _USUAL_STEP = 0.02, 0.05
# The same for second differences between the terms of neighbouring sizes.
_USUAL_CHANGE = 0.3
_VALUES_A_BATCH = 2**22

Design = Callable[[Family, Coordinates, Sample], Array]


def with_better_response(families: Sequence[Family], sample: Sample, caution: float = 1.0) -> list[Family]:
    """Improve the linear pulses and the response curves. A larger `caution` makes the step shorter."""

    def design(family: Family, own: Coordinates, some: Sample) -> Array:
        in_time, heights = _by_splines(family, own, some)
        in_time *= some.sizes[:, None, None]
        if len(family.bend) == 0:
            return np.asarray(in_time)
        return np.concatenate([in_time, family.bend_splines.basis(heights)[..., _STRAIGHT:]], axis=2)

    normal, pull = 0.0, 0.0
    for some, weights, designs in _batches(families, sample, design, is_free=True):
        rows = (designs * np.sqrt(weights)[:, None, None]).reshape(-1, designs.shape[2])
        normal, pull = (
            normal + rows.T @ rows,
            pull + (some.residuals * np.sqrt(weights)[:, None]).ravel() @ rows,
        )
    curves = [
        (own, kept) for each in families for own, kept in ((each.linear, LEADING), (each.bend, _STRAIGHT))
    ]
    scales = [scale for each in families for scale in (each.linear.max(), each.bend_knots.max(initial=0))]
    penalties = [
        _bending(len(own), kept) / (_USUAL_BEND * s) ** 2
        for (own, kept), s in zip(curves, scales, strict=True)
        if len(own)
    ]
    present = np.concatenate([own[kept:] for own, kept in curves])
    holds = np.concatenate(
        [
            np.full(len(own[kept:]), (caution / (_USUAL_STEP * s)) ** 2)
            for (own, kept), s in zip(curves, scales, strict=True)
            if len(own)
        ]
    )
    better = np.split(
        _stepped(normal, pull, present, _diagonal(penalties), holds),
        np.cumsum([len(own[kept:]) for own, kept in curves]),
    )
    return [
        replace(
            each, linear=np.pad(linear, (LEADING, 0)), bend=np.pad(bend, (_STRAIGHT * bool(len(bend)), 0))
        )
        for each, linear, bend in zip(families, better[:-1:2], better[1::2], strict=True)
    ]


def with_better_terms(
    families: Sequence[Family], sample: Sample, caution: float = 1.0, is_free: bool = True
) -> list[Family]:
    """Improve the size terms and the shape terms. With no size terms, the linear pulses too.

    Without `is_free`, the pulses' sizes and times are taken as they are.
    """
    first = families[0]
    is_linear, count = len(first.size_terms) == 0, len(first.size_terms)

    def design(family: Family, own: Coordinates, some: Sample) -> Array:
        return _by_splines(family, own, some)[0]

    # Every term has the same splines, so each pulse's normal matrix is a Kronecker product.
    normal, pull = 0.0, 0.0
    for some, weights, designs in _batches(families, sample, design, is_free):
        factors = np.hstack(
            [some.sizes[:, None][:, : int(is_linear)], first.size_factors(some.sizes)[0], some.shapes]
        )
        pairs = (weights[:, None, None] * factors[:, :, None] * factors[:, None]).reshape(len(some), -1)
        normal = normal + pairs.T @ (designs.mT @ designs).reshape(len(some), -1)
        pull = pull + (weights[:, None] * factors).T @ (some.residuals[:, None] @ designs)[:, 0]
    terms, width = factors.shape[1], designs.shape[2]
    matrix = np.reshape(normal, (terms, terms, width, width)).transpose(0, 2, 1, 3).reshape(terms * width, -1)
    present = np.hstack(
        [
            np.vstack([each.linear[None][: int(is_linear)], each.size_terms, each.shape_terms])[:, LEADING:]
            for each in families
        ]
    )
    heights = np.concatenate([np.full(len(each.linear) - LEADING, each.linear.max()) for each in families])
    bending = _diagonal(
        [_bending(len(each.linear), LEADING) / (_USUAL_BEND * each.linear.max()) ** 2 for each in families]
    )
    changes = np.diff(np.eye(count, terms), 2, axis=0) / _USUAL_CHANGE
    penalty = np.kron(np.eye(terms), bending) + np.kron(changes.T @ changes, np.diag(heights**-2.0))
    holds = np.tile((_USUAL_STEP * heights) ** -2.0, terms) * (caution**2 if is_free else 0.01)
    better = _stepped(matrix, np.ravel(pull), present.ravel(), penalty, holds).reshape(terms, width)
    parts = np.split(better, np.cumsum([len(each.linear) - LEADING for each in families])[:-1], axis=1)
    parts = [np.pad(each, ((0, 0), (LEADING, 0))) for each in parts]
    return [
        replace(
            each,
            linear=own[0] if is_linear else each.linear,
            size_terms=own[:count],
            shape_terms=own[count + is_linear :],
        )
        for each, own in zip(families, parts, strict=True)
    ]


def _by_splines(family: Family, own: Coordinates, some: Sample) -> tuple[Array, Array]:
    """Return how each pulse's nodes depend on each spline in time, and their heights in a linear sensor."""
    lags = own.nodes - some.times[:, None]
    basis = family.splines.basis(lags)[..., LEADING:]
    if len(family.bend) == 0:
        return basis, np.empty(0)
    heights = replace(family, bend=np.empty(0)).pulses(lags, some.sizes, some.shapes).values
    return basis * family.response(heights)[1][..., None], heights


def _batches(
    families: Sequence[Family], sample: Sample, design: Design, is_free: bool
) -> Iterator[tuple[Sample, Array, Array]]:
    """Yield some pulses, their weights, and how their coordinates depend on the coefficients."""
    weights = sample.soft_weights if is_free else sample.weights
    used, width = np.flatnonzero(weights), sum(len(each.linear) + len(each.bend) for each in families)
    for rows in np.array_split(used, len(used) * sample.data.shape[1] * width // _VALUES_A_BATCH + 1):
        some = sample.where(rows)
        parts = [
            own.of_nodes.T @ design(each, own, some)
            for each, own in zip(families, sample.coordinates, strict=True)
        ]
        designs = _diagonal(parts)
        if is_free:
            designs -= some.freedoms.mT @ (some.covariance @ (some.freedoms @ designs))
        yield some, weights[rows], designs


def _diagonal(blocks: Sequence[Array]) -> Array:
    """Join matrices, or stacks of them, along the diagonal."""
    ends = np.cumsum([(0, 0), *(each.shape[-2:] for each in blocks)], axis=0)
    joined = np.zeros((*blocks[0].shape[:-2], *ends[-1]))
    for each, (top, left), (bottom, right) in zip(blocks, ends, ends[1:], strict=False):
        joined[..., top:bottom, left:right] = each
    return joined


def _bending(count: int, kept: int) -> Array:
    differences = np.diff(np.eye(count), 3, axis=0)[:, kept:]
    return np.asarray(differences.T @ differences)


def _stepped(
    normal: Array | float, pull: Array | float, present: Array, penalty: Array, holds: Array
) -> Array:
    matrix = normal + penalty + np.diag(holds)
    scales = np.sqrt(np.diag(matrix))
    return np.asarray(
        present
        + np.linalg.solve(matrix / np.outer(scales, scales), (pull - penalty @ present) / scales) / scales
    )
