"""The interface of a scheme.

Over a step of length h in which the variance goes from V to V' and has the integral I, the change of ``log(S / F)`` is
normal given the path of the variance, with

    mean = rho / sigma (V' - V - kappa theta h + kappa I) - I / 2,    variance = (1 - rho**2) I.

So a scheme only has to draw V' and I. The spot's own Brownian motion is drawn, or integrated out, elsewhere.

Glasserman and Kim (2011), "Gamma expansion of the Heston stochastic volatility model", Finance and Stochastics 15,
equation (2.4).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.errors import Error
from qlext.sampling.draws import Draws, at, block_normals
from qlext.sampling.jit import TILE, Array, lanewise, template
from qlext.sampling.maths import larger

#: The rows of a state array. The last three are totals since time zero; ``LOG_MEAN`` and ``LOG_VARIANCE`` are the
#: mean and the variance of ``log(S / F)`` given the variance path.
VARIANCE, INTEGRATED, LOG_MEAN, LOG_VARIANCE = range(4)
STATE_ROWS = 4
_NUMPY_COST = 10.0  # A step in NumPy makes a dozen passes over a block, where a kernel makes one.


class StepRange(NamedTuple):
    """A run of steps for a block of paths: what a scheme reads and writes."""

    start: int
    stop: int
    #: For each node of the grid, whether the state there is wanted.
    observed: NDArray[np.bool_]
    #: The state at ``start``, of shape (STATE_ROWS, paths), to be left at ``stop``.
    state: Array
    #: Of shape (STATE_ROWS, rows, paths). The observed nodes after ``start`` go to rows 1, 2, ...
    record: Array


class Tile(NamedTuple):
    """One tile's share of the state."""

    variance: Array
    integrated: Array
    log_mean: Array
    log_variance: Array


@dataclass(frozen=True)
class Stepper:
    """A scheme, set up for some parameters and steps."""

    #: Called as ``advance(coefficients, draws, span)``.
    advance: Callable[[Any, Draws, StepRange], None]
    coefficients: Any
    #: The time of a step, with the quadratic-exponential scheme's as one.
    cost: float
    #: How many slots of random numbers a step takes, and how many of them decide the next variance.
    slots: int
    leading: int = 1
    #: False if the scheme draws the spot's own Brownian motion too, and leaves nothing to integrate out.
    conditional: bool = True


@template
def sweep(step: Callable[[Any, Draws, Tile], None], coefficients: Any, draws: Draws, span: StepRange) -> None:
    """Run a compiled step over a span, a tile at a time."""
    state = span.state
    for column in range(0, state.shape[1], TILE):
        tile = Tile(state[0, column:], state[1, column:], state[2, column:], state[3, column:])
        row = 0
        for k in range(span.start, span.stop):
            step(coefficients[k], at(draws, k, column), tile)
            if span.observed[k + 1]:
                row += 1
                record_tile(tile, span.record, row, column)


@lanewise
def record_tile(tile: Tile, record: Array, row: int, column: int) -> None:
    """Copy a tile into a row of a record."""
    out = record[VARIANCE, row, column:]
    for i in range(TILE):
        out[i] = larger(tile.variance[i], 0.0)  # Full truncation lets its own copy go negative.
    for field in range(1, STATE_ROWS):
        out, source = record[field, row, column:], tile[field]
        for i in range(TILE):
            out[i] = source[i]


@lanewise
def finish_step(c: Any, tile: Tile, following: Array, integrated: Array) -> None:
    """Finish a step from the next variance and the step's integrated variance, by this module's equations.

    ``c`` has the fields of ``identity_coefficients``.
    """
    kappa, inflow, loading, residual = c.kappa, c.inflow, c.loading, c.residual
    for i in range(TILE):
        tile.log_mean[i] += loading * (following[i] - tile.variance[i] + (kappa * integrated[i] - inflow))
        tile.variance[i] = following[i]
    for i in range(TILE):
        tile.log_mean[i] -= 0.5 * integrated[i]
        tile.integrated[i] += integrated[i]
        tile.log_variance[i] += residual * integrated[i]


def identity_coefficients(p: HestonParameters, h: Array) -> dict[str, Any]:
    """The coefficients that ``finish_step`` reads."""
    return {
        "h": h,
        "kappa": p.kappa,
        "inflow": p.kappa * p.theta * h,
        "loading": p.rho / p.sigma,
        "residual": 1 - p.rho**2,
    }


class Scheme:
    """A way to simulate the Heston model.

    To add one, subclass this and write :meth:`step` in plain NumPy. It then works with every engine, instrument and
    path generator.
    """

    #: Whether the scheme is accurate over a step of any length, so that it can go straight from fixing to fixing.
    longSteps: ClassVar[bool] = False
    #: The bias falls at least with this power of the step, whatever the parameters. Error control relies on it.
    _weak_order: ClassVar[float] = 1.0
    #: Whether a path moves continuously with the parameters, or nearly so. One that draws a Poisson count does not.
    _bumpable: ClassVar[bool] = True

    def step(
        self, parameters: HestonParameters, dt: float, variance: Array, normal: Array, rng: np.random.Generator
    ) -> tuple[Array, ...]:
        """Advance a block of paths by one step.

        Parameters
        ----------
        parameters : HestonParameters
        dt : float
            The length of the step.
        variance : ndarray
            The variance now, as the last call returned it. Elsewhere a negative value reads as zero.
        normal : ndarray
            A standard normal for each path, which is low-discrepancy or antithetic when that is asked for.
        rng : numpy.random.Generator
            For any other random numbers.

        Returns
        -------
        tuple of ndarray
            The next variance and the integral of the variance over the step; and optionally the integral of
            ``sqrt(V) dW``, which is otherwise inferred from those two.
        """
        raise Error(f"{type(self).__name__} must define step(parameters, dt, variance, normal, rng)")

    def __init_subclass__(cls) -> None:
        if "step" in vars(cls):  # Also where it overrides a compiled scheme.
            cls._stepper = Scheme._stepper  # type: ignore[method-assign]

    def _stepper(self, p: HestonParameters, h: Array, carry: Array) -> Stepper:
        """Set up for steps of lengths ``h``, over which the log of the forward grows by ``carry``."""
        steps = np.array([(p, length) for length in h], [("parameters", object), ("h", float)])
        return Stepper(self._advance_in_numpy, steps, cost=_NUMPY_COST, slots=1)

    def _refusal(self, p: HestonParameters, h: Array) -> str | None:
        """Why the scheme cannot take these steps, if it cannot."""
        return None

    def _doubt(self, p: HestonParameters, h: Array) -> str | None:
        """Why the result on these steps will be far off, if that is plain from the parameters."""
        return None

    def _advance_in_numpy(self, coefficients: NDArray[Any], draws: Draws, span: StepRange) -> None:
        state, row = span.state, 0
        for k in range(span.start, span.stop):
            (p, h), normal = coefficients[k], np.empty(state.shape[1])
            block_normals(draws, k, 0, normal)
            rng = np.random.default_rng([draws.key, draws.first, k, draws.scale < 0])
            following, integrated, *given = self._checked_step(p, float(h), state[VARIANCE].copy(), normal, rng)
            inferred = (following - state[VARIANCE] + p.kappa * (integrated - p.theta * h)) / p.sigma
            state[VARIANCE] = following
            state[INTEGRATED] += integrated
            state[LOG_MEAN] += p.rho * (given[0] if given else inferred) - 0.5 * integrated
            state[LOG_VARIANCE] += (1 - p.rho**2) * integrated
            if span.observed[k + 1]:
                row += 1
                span.record[:, row] = state
                np.maximum(following, 0.0, out=span.record[VARIANCE, row])

    def _checked_step(
        self, p: HestonParameters, dt: float, variance: Array, normal: Array, rng: np.random.Generator
    ) -> list[Array]:
        name = f"{type(self).__name__}.step"
        try:
            arrays = [np.asarray(part, float) for part in self.step(p, dt, variance, normal, rng)]
        except Exception as cause:
            raise Error(f"{name} failed with {type(cause).__name__}: {cause}") from cause
        if len(arrays) not in (2, 3) or any(array.shape != variance.shape for array in arrays):
            raise Error(f"{name} must return two or three arrays of shape {variance.shape}")
        if not all(np.isfinite(array).all() for array in arrays):
            raise Error(f"{name} returned NaN or infinity")
        if (arrays[1] < 0).any():
            raise Error(f"{name} returned a negative integrated variance")
        return arrays
