"""Integrals over one to three real numbers, in 64 bits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

LogDensity = Callable[[np.ndarray], np.ndarray]  # of rows

NUM_DRAWS = 20_000
_GRIDS = {1: (2001, 1500), 2: (161, 130), 3: (41, 36)}  # the nodes on each axis of two grids
_REACHES = 5.0, 5.4  # the inverse hyperbolic sine of their half widths, in standard deviations
_TOLERANCE = 2e-3
_NEGLIGIBLE = 25.0  # in log density
_BLOCK = 4096


class Unresolved(Exception):
    """Two grids disagree, so the problem has no exact answer."""


class Integral(NamedTuple):
    log_value: float
    error: float
    draws: np.ndarray


class _Mode(NamedTuple):
    centre: np.ndarray
    factor: np.ndarray  # of the covariance
    height: float

    def distances(self, points: np.ndarray) -> np.ndarray:
        return np.sum(np.linalg.solve(self.factor, (points - self.centre).T) ** 2, axis=0)


@np.errstate(all="ignore")
def integrate(log_density: LogDensity, starts: np.ndarray, rng: np.random.Generator) -> Integral:
    """Each mode that a climb from these starts reaches gets a grid, and a share of the space."""

    def heights(points: np.ndarray) -> np.ndarray:
        blocks = [log_density(x) for x in np.array_split(points, 1 + len(points) // _BLOCK)]
        return np.nan_to_num(np.concatenate(blocks), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    modes: list[_Mode] = []
    for mode in sorted((_climb(heights, x) for x in starts), key=lambda x: -x.height):
        is_new = all(other.distances(mode.centre[None]) > 4 for other in modes)
        if not modes or (is_new and mode.height > modes[0].height - _NEGLIGIBLE):
            modes.append(mode)
    sizes = zip(_GRIDS[starts.shape[1]], _REACHES, strict=True)
    (points, terms), (_, others) = (_grids(heights, modes, *size) for size in sizes)
    value = special.logsumexp(terms)
    if not (error := abs(value - special.logsumexp(others))) < _TOLERANCE:
        raise Unresolved
    drawn = rng.choice(len(points), NUM_DRAWS, p=special.softmax(terms))
    return Integral(value, error, points[drawn])


def _grids(
    heights: LogDensity, modes: list[_Mode], count: int, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and the log of each one's term."""
    axis, step = np.linspace(-reach, reach, count, retstep=True)
    nodes = np.stack(np.meshgrid(*[axis] * len(modes[0].centre)), -1).reshape(
        -1, len(modes[0].centre)
    )
    log_cells = np.log(step * np.cosh(nodes)).sum(axis=1)
    parts = []
    for index, mode in enumerate(modes):
        points = mode.centre + np.sinh(nodes) @ mode.factor.T
        claims = np.array([-4 * np.log1p(x.distances(points)) for x in modes])
        log_share = special.log_softmax(claims, axis=0)[index]
        log_volume = np.linalg.slogdet(mode.factor)[1]
        parts.append((points, heights(points) + log_share + log_cells + log_volume))
    points, terms = map(np.concatenate, zip(*parts, strict=True))
    return points, terms


def _climb(heights: LogDensity, start: np.ndarray) -> _Mode:
    centre = start
    for _ in range(3):
        simplex = np.vstack([centre, centre + np.diag(_widths(heights, centre))])
        options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 1e-3}
        found = optimize.minimize(
            lambda x: -heights(x[None])[0], centre, method="Nelder-Mead", options=options
        )
        centre = found.x
    if not np.isfinite(found.fun):
        return _Mode(centre, np.eye(centre.size), -np.inf)
    steps = np.diag(_widths(heights, centre)) / 2
    corners = [centre + a * steps[:, None] + b * steps for a in (1, -1) for b in (1, -1)]
    values = heights(np.reshape(corners, (-1, centre.size))).reshape(4, *steps.shape)
    curvature = np.nan_to_num(
        np.einsum("k,kij->ij", [-0.25, 0.25, 0.25, -0.25], values), posinf=1, neginf=0
    )
    sizes, axes = np.linalg.eigh(curvature)
    return _Mode(centre, steps @ axes / np.sqrt(np.maximum(sizes, 1e-3)), -found.fun)


def _widths(heights: LogDensity, centre: np.ndarray) -> np.ndarray:
    """On each axis, the shortest step that changes the log density by a half, either way."""
    lengths = 2.0 ** np.arange(-70, 60, 0.5)
    steps = lengths[:, None, None] * np.eye(centre.size)
    values = heights(np.reshape([centre + steps, centre - steps], (-1, centre.size)))
    changes = abs(values.reshape(2, -1, centre.size) - heights(centre[None])).max(axis=0)
    return lengths[np.argmax(~(changes < 0.5), axis=0)]
