"""Which simulations to combine for each derivative of a price.

The noise of a difference grows as its bump shrinks: for the gamma of a payoff that jumps, its variance goes as the
bump to the power -3. So a bump is as wide as its bias allows. It starts as a share of the distance over which the model
and the payoff expect the price to be smooth, and `biases` then shrinks it if its measured bias is too large.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from qlext.montecarlo.dynamics import Ageing, Bumpable, Parameter
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.kinks import kinks_missed_by
from qlext.montecarlo.market import TODAY
from qlext.montecarlo.multilevel import rounded_samples
from qlext.montecarlo.payoff import Context, Edged, Pathwise, Payoff, Preintegrable
from qlext.montecarlo.pricing import Pricing
from qlext.montecarlo.simulation import Job, Simulation
from qlext.risk.ageing import aged
from qlext.risk.biases import Sized, against_narrower, against_wider, unmeasured
from qlext.risk.differences import ZERO, Derivative, Difference, joint, offsets_within, slope, weights_for

# Bumps, as shares of a scale. The bias of a central difference is about a sixth of their square.
_BUMP, WIDE_BUMP = 0.03, 0.08
# Those of five-point differences, whose bias goes as their fourth power. On skewed densities, the first leaves at most
# 2% of a digital's largest gamma, which is under the error of a payoff that jumps.
_SPOT_BUMP, _TIME_BUMP = 0.6, 0.12
_WATCHED_SPOT_BUMP = 0.7  # Few paths end beside a level that is always watched, so the price feels its jump less.
# Those are for so many samples. With more, they shrink by this power, which keeps the bias in step with the error.
_USUAL_SAMPLES, _SHRINKING = 2**16, 0.125
_DEVIATIONS = (1e-4, 0.3)  # The range of a scale in the log of the spot. The widest difference keeps the spot positive.
_DISTANCE_SHARE = 0.25  # A kink or a jump that is far from the spot leaves the price smooth over this share of the way.
# Beside a bound the five spots close up, to this share of their bump. Then they start from the bound.
_NARROWEST_SHARE = 0.35
_NEAR, _HALVINGS = 1.0, 3  # Within this many scales of a watched level, the first step is halved so many more times.
_NEARLY_NORMAL = 0.95  # With this resolution for its deviation a bridge is nearly exact, and more steps only add noise.
# The bias of a five-point difference goes as the fourth power of a small bump, and about as the third of these.
_FIVE_POINT_ORDER = 3.0
# Of the spot, from a barrier. A drop takes an instant, in which the spot diffuses by far less than the second.
_JUST_INSIDE, _INSIDE_AFTER_DROP = 1e-9, 1e-4


@dataclass(frozen=True, eq=False)
class Bumps:
    """The derivatives of the price of the one payoff of ``base``, each of which will take so many samples."""

    base: Simulation
    samples: int
    #: The contract, of which the payoff that is simulated may be a smoothed form.
    terms: Payoff
    #: If the steps of ``base`` are twice as long as the price's, and are to be halved: what that keeps of their bias.
    bias_ratio: float | None = None

    @classmethod
    def of(cls, pricing: Pricing) -> "Bumps":
        """Those around a price."""
        (simulation, bias_ratio), samples = pricing.coarser or (pricing.simulation, None), pricing.finest_samples
        (terms,) = simulation.payoffs
        base = replace(simulation, estimator=replace(simulation.estimator, light_tailed=simulation.light_tailed(terms)))
        time = base.grid.maturity
        normal = all(each.resolution(time) >= _NEARLY_NORMAL * each.deviation(time) for each in base.dynamics.assets)
        if terms.traits.monitors and time > 0 and (bias_ratio is not None or not normal or base.pricers[0].hedged):
            spots = cls(base, samples, terms).spots(range(len(base.markets)))
            if min(-spots.low, spots.high) < _NEAR * spots.scale:
                base, bias_ratio = replace(base, grid=_graded(base.grid)), bias_ratio and math.sqrt(bias_ratio)
        if (simulation.generator.conditionally_normal or simulation.generator.has_factor) and base.dynamics.homogeneous:
            base = replace(base, payoffs=(Preintegrable.of(terms).preintegrated(base.context(terms)) or terms,))
        return cls(base, samples, terms, bias_ratio)

    @cached_property
    def of_model(self) -> "Bumps":
        """The same on paths that move continuously with the model. If those take longer, there may be fewer."""
        dynamics, grid = Bumpable.of(self.base.dynamics).for_bumps(self.base.grid)
        if dynamics is self.base.dynamics and grid is self.base.grid:
            return self
        grid = grid if self.bias_ratio is None else grid.split(2)
        base = replace(self.base, dynamics=dynamics, grid=grid.all_observed() if self.terms.traits.monitors else grid)
        job = Job([base])
        samples = rounded_samples(job, max(self.samples * Job([self.base]).cost / job.cost, _USUAL_SAMPLES))
        return Bumps(base, min(samples, self.samples), self.terms)

    @property
    def share(self) -> float:
        """Of its scale, by which an input is bumped in a central difference."""
        return WIDE_BUMP if self._jumps else _BUMP

    @property
    def _jumps(self) -> bool:
        return self.base.payoffs[0].traits.jumps_when_bumped

    @property
    def _five_point_share(self) -> float:
        watched = self.terms.traits.monitors and self._jumps and len(self.terms.fixings) == 1
        return (_WATCHED_SPOT_BUMP if watched else _SPOT_BUMP) * min(_USUAL_SAMPLES / self.samples, 1.0) ** _SHRINKING

    def resolution(self, asset: int) -> float:
        """The distance over which the price is smooth in the log of an asset's forward."""
        return float(np.clip(self.base.dynamics.assets[asset].resolution(self.base.grid.maturity), *_DEVIATIONS))

    def spots(self, assets: Sequence[int]) -> Parameter:
        """An amount that is added to the spots of some assets, with the scale on which the price is smooth in it."""
        return joint([self._spot(asset) for asset in assets])

    def _spot(self, asset: int) -> Parameter:
        base, model = self.base, self.base.dynamics.assets[asset]
        spot, maturity = base.markets[asset].spot, base.grid.maturity
        scale, context = model.resolution(maturity), base.context(self.terms)
        low, high = self._range(context, asset)
        for time, distance in self._features(context, asset, min(1 - low / spot, high / spot - 1)):
            if _DISTANCE_SHARE * distance < scale:
                scale = min(scale, max(model.resolution(min(time, maturity)), _DISTANCE_SHARE * distance))
        scale = float(np.clip(scale, *_DEVIATIONS))
        return Parameter(0.0, spot * scale, low * (1 + _JUST_INSIDE) - spot, high * (1 - _JUST_INSIDE) - spot)

    def _range(self, context: Context, asset: int) -> tuple[float, float]:
        """The spots around today's over which the price is smooth. A payoff that watches the spot also sees it after
        today's dividend."""
        market, low, high = context.markets[asset], 0.0, math.inf
        drops = market.dividends.where(market.dividends.ex_times <= (TODAY if self.terms.traits.monitors else -1.0))
        for kept, cash in {(1.0, 0.0), (math.exp(drops.log_kept.sum()), float(drops.cash.sum()))}:
            seen = max(market.spot * kept - cash, 0.0)
            markets = [replace(each, spot=seen) if k == asset else each for k, each in enumerate(context.markets)]
            under, over = Edged.of(self.terms).spot_range(replace(context, markets=markets), asset)
            if not under <= seen <= over:
                under, over = (0.0, under) if seen < under else (over, math.inf)
            margin = _INSIDE_AFTER_DROP * (seen < market.spot)
            low = max(low, (under + cash) / kept * (1 + margin) if under else 0.0)
            high = min(high, (over + cash) / kept * (1 - margin))
        return low, high

    def _features(self, context: Context, asset: int, room: float) -> Iterator[tuple[float, float]]:
        """The payoff's, less the cash dividends on the way. Each drop makes one more for a payoff that watches the
        spot, which is ``room`` from a level; and for one that may be exercised just before it."""
        market, features = context.markets[asset], Edged.of(self.terms).spot_features(context, asset)
        times, distances = features or (np.array([self.terms.first_date]), np.zeros(1))
        paid = market.dividends.paid(np.minimum(times, market.times[-1]), market.log_forward)
        yield from zip(times, distances - paid, strict=True)
        if self.terms.traits.reads_whole_curves:
            drops = market.dividends.where(market.dividends.ex_times > TODAY)
            dropped = np.cumsum(drops.cash / market.spot - drops.log_kept)
            yield from zip(drops.ex_times, room * self.terms.traits.monitors - dropped, strict=True)

    def with_spots(self, assets: Sequence[int], added: float) -> Simulation:
        """The base with so much added to the spots of some assets."""
        markets = (replace(m, spot=m.spot + added) if k in assets else m for k, m in enumerate(self.base.markets))
        return replace(self.base, markets=tuple(markets))

    def delta_and_gamma(self, assets: Sequence[int]) -> tuple[Sized, Sized]:
        """Both from the same simulations: pathwise if the payoff and the model allow, and else from five spots each.

        Delta is far less noisy than gamma, so a bias would show in it sooner, and it takes half the bump.
        """
        if pathwise := self._pathwise():
            return pathwise
        x, moved = self.spots(assets), self._kept(partial(self.with_spots, assets))
        bump = min(self._five_point_share * x.scale, (x.high - x.low) / 4)
        bump = min(bump, max(min(-x.low, x.high) / 2, _NARROWEST_SHARE * bump))
        offsets = bump * np.arange(-2.0, 3.0)
        offsets += max(x.low - offsets[0], 0.0) + min(x.high - offsets[-1], 0.0)

        def derivative(order: int, share: float, size: float) -> Derivative:
            shifts = (share * size * offsets).tolist()
            return [Difference(weights_for(shifts, order), list(map(moved, shifts)))]

        delta = against_wider(partial(derivative, 1, 0.5), _FIVE_POINT_ORDER)
        return delta, against_narrower(partial(derivative, 2, 1.0), _FIVE_POINT_ORDER)

    def _pathwise(self) -> tuple[Sized, Sized] | None:
        payoffs = list(filter(None, map(Pathwise.of(self.terms).spot_derivative, (1, 2))))
        if not (payoffs and self.base.dynamics.homogeneous):
            return None
        estimator = replace(self.base.estimator, conditional=True)
        simulations = [replace(self.base, payoffs=(payoff,), estimator=estimator) for payoff in payoffs]
        delta, gamma = (unmeasured([Difference([1.0], [each])]) for each in simulations)
        return (delta, gamma) if simulations[0].generator.conditionally_normal else None

    def _kept(self, moved: Callable[[float], Simulation]) -> Callable[[float], Simulation]:
        """The same function of a change in an input, which sets each simulation up only once."""
        return cache(lambda h: moved(h) if h else self.base)

    def _slope(self, moved: Callable[[float], Simulation], x: Parameter, share: float) -> Sized:
        """By ``x``, which is bumped by a share of its scale, from one more valuation of each path."""
        moved, widest = self._kept(moved), offsets_within(x, 2 * share * x.scale)
        return against_wider(lambda size: slope(moved, [0.5 * size * h for h in widest]))

    def through(self, moved: Callable[[float], Simulation], x: Parameter, bump: float) -> Sized:
        """By ``x``, from a valuation of each path on each side."""
        return self._from_offsets(moved, [0.5 * h for h in offsets_within(x, 2 * bump)])

    def _from_offsets(self, moved: Callable[[float], Simulation], offsets: Sequence[float], order: float = 2) -> Sized:
        moved = self._kept(moved)

        def derivative(size: float) -> Derivative:
            shifts = [size * h for h in offsets]
            return [Difference(weights_for(shifts, 1), list(map(moved, shifts)))]

        return against_wider(derivative, order)

    def by_spot(self, asset: int) -> Sized:
        """Delta alone."""
        return self._slope(partial(self.with_spots, [asset]), self._spot(asset), self.share)

    def parameters(self) -> dict[str, Parameter]:
        """The model's."""
        return Bumpable.of(self.base.dynamics).named_parameters(self.base.grid.maturity)

    def by_parameter(self, name: str, x: Parameter) -> Sized:
        """By one of those."""

        def moved(h: float) -> Simulation:
            return replace(self.base, dynamics=Bumpable.of(self.base.dynamics).with_parameters({name: x.value + h}))

        return self._slope(moved, x, self.share) if x.scale else unmeasured(ZERO)

    def vega(self, assets: Sequence[int]) -> Sized:
        """By an amount that is added to the square roots of some assets' variances today."""
        dynamics, maturity = self.base.dynamics, self.base.grid.maturity
        models = [dynamics.assets[asset] for asset in assets]
        scale = min(max(model.volatility, model.deviation(maturity) / math.sqrt(maturity or 1.0)) for model in models)

        def moved(h: float) -> Simulation:
            members = [
                Bumpable.of(m).with_volatility(abs(m.volatility + h)) if k in assets else m
                for k, m in enumerate(dynamics.assets)
            ]
            return replace(self.base, dynamics=dynamics.with_assets(members))

        bump = self.share * max(scale, _DEVIATIONS[0])
        return self._from_offsets(moved, [bump, -bump])

    def by_rates(self, assets: Sequence[int], risk_free: bool) -> Sized:
        """By a parallel shift of the zero rates, or else of some assets' dividend yields."""
        markets = self.base.markets
        bump = self.share * min(map(self.resolution, assets)) / max(markets[0].times[-1], 1 / 365)

        def moved(h: float) -> Simulation:
            shifts = (h, 0.0) if risk_free else (0.0, h)
            shifted = (market.shifted(*shifts) if k in assets else market for k, market in enumerate(markets))
            return replace(self.base, markets=tuple(shifted))

        return self._from_offsets(moved, [bump, -bump])

    def theta(self) -> Sized:
        """By calendar time."""
        dynamics, markets, times = self.base.dynamics, self.base.markets, self.base.markets[0].times
        if times[-1] <= TODAY:
            return unmeasured(ZERO)
        dates = [self.terms.first_date, *(Ageing.of(asset).steady_time for asset in dynamics.assets)]
        dates += [time for market in markets for time in market.dividends.cum_times.tolist()]
        if self.terms.traits.reads_whole_curves or not dynamics.homogeneous:  # A kink must stay on its node.
            grid = self.base.grid
            middles = Grid.through(np.append(grid.times[:-1] + 0.5 * grid.steps, grid.maturity))
            dates += kinks_missed_by(middles, dynamics, markets).tolist()
        first = min((time for time in dates if time > TODAY), default=math.inf)
        if math.isinf(first):  # All is fixed, and only waits to be paid.
            first = float(times[times > TODAY][0])
        moved = partial(aged, self.base, first)
        if Ageing.of(dynamics).steady_time == 0:
            return self.through(moved, Parameter(0.0, first, high=0.0), self.share * first)
        if self._jumps or not dynamics.continuous:
            return self._from_offsets(moved, [k * _TIME_BUMP * first for k in (-2, -1, 1, 2)], _FIVE_POINT_ORDER)
        return self._from_offsets(moved, [-self.share * first, self.share * first])


def _graded(grid: Grid) -> Grid:
    """Steps that grow from nearly nothing, as the root of the time.

    Beside a level that is watched, the bias of the first steps changes with the spot over one step's deviation. It is
    small in the price, but not in its derivatives, in which it may fall only as the root of the step.
    """
    middles = grid.times[:-1] + 0.5 * grid.steps
    longest = 2 * np.sqrt(middles * grid.maturity) / len(grid.steps)
    grid = grid.split(np.round(grid.steps / longest))
    return grid.with_nodes(grid.times[1] * 0.5 ** np.arange(1.0, _HALVINGS + 1)).all_observed()
