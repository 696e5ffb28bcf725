"""The model of several correlated assets."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import QuantLib as ql

from qlext.arguments import listed
from qlext.dynamics.multi_asset.correlation import checked_correlation
from qlext.dynamics.multi_asset.dynamics import Asset, MultiAssetDynamics
from qlext.errors import Error, real
from qlext.marketdata.dividends import Schedule
from qlext.models.given_leverage import GivenLeverage, is_slv_model, schedule_under, slv_model
from qlext.models.heston import HestonFamily
from qlext.models.slv import HestonSLVModel
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.copying import copied
from qlext_adapters.quantlib.curves import Curves, MultiAssetCurves, reading
from qlext_adapters.quantlib.signals import Lazy

_MAX_ASSETS = 256
_CHECKED_TIMES = np.array([0.0, 0.25])

_Source = HestonFamily | HestonSLVModel | GivenLeverage


class MultiAssetModel:
    """Several assets on one risk-free curve, each with its own model, spot and dividend curve::

        dS_i / S_i = (r - q_i) dt + L_i(t, S_i) sqrt(V_i) dY_i
        dV_i = kappa_i (theta_i - V_i) dt + sigma_i sqrt(V_i) (rho_i dY_i + sqrt(1 - rho_i**2) dZ_i)

    The leverage L is one under the Heston model. The Y are correlated by the matrix, and the Z are independent of all
    else. So each asset keeps its own law, and with it the fit to its own vanillas.

    Parameters
    ----------
    assets : sequence
        Each is a ``ql.HestonProcess``, ``HestonModel`` or ``PiecewiseTimeDependentHestonModel``, or anything that
        :class:`MCHestonSLVEngine` takes. Models are followed through recalibration.
    correlation : ql.Matrix, array or sequence of rows
        Each entry is a number, a ``ql.Quote`` or a handle to one; quotes are followed. One entry alone stands for
        every pair. The matrix may be singular.

    Warnings
    --------
    The matrix is that of the Brownian motions. Since the variances move apart, returns over a period are somewhat
    less correlated than that.

    References
    ----------
    Dimitroff, Lorenz and Szimayer (2011), "A parsimonious multi-asset Heston model: calibration and derivative
    pricing", International Journal of Theoretical and Applied Finance 14.
    """

    def __init__(self, assets: Iterable[Any], correlation: Any) -> None:
        self._given = tuple(listed("assets", assets, "Heston processes or models, or SLV models"))
        if not 1 <= len(self._given) <= _MAX_ASSETS:
            raise Error(f"assets must hold at least one and at most the limit of {_MAX_ASSETS}; got {len(self._given)}")
        self._sources = [_source(index, asset) for index, asset in enumerate(self._given)]
        self._entries = _entries(correlation, len(self._given))
        quotes = [entry for row in self._entries for entry in row if _is_quote(entry)]
        if all(quote and quote.isValid() for quote in quotes):
            self._matrix()
        self._check_curves()
        observables = [
            observable
            for source in self._sources
            for observable in ([source.observable] if isinstance(source, HestonFamily) else source._observables())
        ]
        self._lazy = Lazy[None]([*observables, *quotes])

    def size(self) -> int:
        """The number of assets."""
        return len(self._given)

    def assets(self) -> tuple[Any, ...]:
        """The assets, as they were given."""
        return self._given

    def correlation(self) -> ql.Matrix:
        """The correlation matrix as it is now."""
        return ql.Matrix(self._matrix().tolist())

    def asObservable(self) -> Any:
        """What a ``ql.Observer`` registers with."""
        return self._lazy.trigger.asObservable()

    def _observables(self) -> list[Any]:
        return [self._lazy.trigger]

    def _matrix(self) -> Array:
        with reading("a correlation's quote"):
            values = [[entry.value() if _is_quote(entry) else entry for entry in row] for row in self._entries]
        return checked_correlation(np.array(values))

    def _processes(self) -> list[Any]:
        return [each.process if isinstance(each, HestonFamily) else each._heston.process for each in self._sources]

    def _curves(self, reference: ql.Date | None = None) -> MultiAssetCurves:
        return MultiAssetCurves(self._processes(), reference)

    def _check_curves(self) -> None:
        """Refuse risk-free curves that plainly differ. Each price checks them again, at its own dates."""
        try:
            for process in self._processes():
                Curves(process).snapshots_at(_CHECKED_TIMES)
        except Error:  # A handle may be linked later.
            return
        self._curves().snapshots_at(_CHECKED_TIMES)

    def _schedules(self, dividends: Any) -> list[Schedule]:
        """Each asset's, from what an engine or a generator was given."""
        schedules = []
        for index, (source, given) in enumerate(
            zip(self._sources, Schedule.each_of(dividends, self.size()), strict=True)
        ):
            try:
                schedules.append(schedule_under(source, given))
            except Error as cause:
                raise Error(f"assets[{index}]: {cause}") from cause
        return schedules

    def _dynamics(self, horizon: float, reference: ql.Date | None = None, halvings: int = 0) -> MultiAssetDynamics:
        """The model as it is now, up to the time ``horizon``."""
        matrix = self._matrix()
        members: list[Asset] = []
        for index, source in enumerate(self._sources):
            try:
                if isinstance(source, HestonFamily):
                    members.append(source._diffusion(horizon))
                else:
                    members.append(source._dynamics_by_curve(horizon, reference, halvings))
            except Error as cause:
                raise Error(f"assets[{index}]: {cause}") from cause
        return MultiAssetDynamics(tuple(members), matrix)


def checked_model(model: Any) -> MultiAssetModel:
    """What a multi-asset engine or generator was given."""
    if not isinstance(model, MultiAssetModel):
        raise Error(f"model must be a qlext.MultiAssetModel, got {type(model).__name__}")
    return model


def _source(index: int, asset: Any) -> _Source:
    if not is_slv_model(asset) and not isinstance(
        asset, ql.HestonProcess | ql.HestonModel | ql.PiecewiseTimeDependentHestonModel
    ):
        raise Error(f"assets[{index}] must be a Heston process or model, or an SLV model; got {type(asset).__name__}")
    try:
        source = slv_model(asset) if is_slv_model(asset) else HestonFamily(asset)
        if isinstance(source, HestonFamily) and source._jumps() is not None:
            raise Error("a Bates asset is not supported, since the matrix does not say how its jumps are correlated")
    except Error as cause:
        raise Error(f"assets[{index}]: {cause}") from cause
    return source


def _is_quote(entry: Any) -> bool:
    return isinstance(entry, ql.Quote | ql.QuoteHandle)


def _entries(given: Any, size: int) -> list[list[Any]]:
    """The rows of a matrix of numbers and quotes."""
    if isinstance(given, ql.Matrix):
        rows = [[given[i][j] for j in range(given.columns())] for i in range(given.rows())]
    elif _is_quote(given) or np.isscalar(given):
        rows = [[1.0 if i == j else given for j in range(size)] for i in range(size)]
    else:
        table = given.to_numpy() if hasattr(given, "to_numpy") else given
        rows = [listed("each row of correlation", row, "numbers") for row in listed("correlation", table, "rows")]
    if [len(row) for row in rows] != [size] * size:
        raise Error(
            f"the correlation matrix must be square, of size {size} by {size} for {size} assets; but its rows have the"
            f" lengths {[len(row) for row in rows]}"
        )
    return [
        [_kept(entry) if _is_quote(entry) else real(f"correlation[{i},{j}]", entry) for j, entry in enumerate(row)]
        for i, row in enumerate(rows)
    ]


def _kept(quote: Any) -> Any:
    return quote if isinstance(quote, ql.Quote) else copied(quote)
