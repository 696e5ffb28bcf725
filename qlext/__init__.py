"""Monte Carlo engines for QuantLib: Heston, stochastic-local volatility and realised variance.

Import it before building instruments: QuantLib has no getters for many terms, so they are recorded as they are given.
"""

from qlext.engines.heston import MCHestonEngine
from qlext.engines.monte_carlo import priceAll
from qlext.engines.results import Estimate, Results, results
from qlext.engines.slv import MCHestonSLVEngine
from qlext.engines.variance import ConditionalMCVarianceEngine
from qlext.engines.variance_swap import AnalyticHestonVarianceSwapEngine
from qlext.errors import AccuracyWarning, Error
from qlext.generators.heston import HestonPathGenerator
from qlext.generators.samples import Paths
from qlext.generators.slv import HestonSLVPathGenerator
from qlext.instruments.path_dependent import PathDependentOption
from qlext.instruments.variance import DiscreteVarianceSwap, RealizedVarianceContract, VarianceOption, VolatilitySwap
from qlext.marketdata.heston import calibrateHeston
from qlext.marketdata.local_vol import fitLocalVol
from qlext.marketdata.quotes import Quotes
from qlext.marketdata.reader import readQuotes
from qlext.models.fit_report import FitReport
from qlext.models.processes import DiscreteSVProcess, HullWhiteSVProcess, SabrProcess
from qlext.models.slv import HestonSLVModel
from qlext.schemes.almost_exact import AlmostExact
from qlext.schemes.base import Scheme
from qlext.schemes.broadie_kaya import BroadieKaya
from qlext.schemes.euler import Euler
from qlext.schemes.gamma_expansion import GammaExpansion
from qlext.schemes.inverse_gaussian import InverseGaussian
from qlext.schemes.milstein import Milstein
from qlext.schemes.parameters import HestonParameters
from qlext.schemes.poisson_gamma_expansion import PoissonGammaExpansion
from qlext.schemes.poisson_quadrature import PoissonQuadrature
from qlext.schemes.poisson_trapezoid import PoissonTrapezoid
from qlext.schemes.quadratic_exponential import QuadraticExponential
from qlext.variance.diagnostics import ResidualVariance
from qlext_adapters.quantlib import hooks as _hooks

__all__ = [
    "AccuracyWarning",
    "AlmostExact",
    "AnalyticHestonVarianceSwapEngine",
    "BroadieKaya",
    "ConditionalMCVarianceEngine",
    "DiscreteSVProcess",
    "DiscreteVarianceSwap",
    "Error",
    "Estimate",
    "Euler",
    "FitReport",
    "GammaExpansion",
    "HestonParameters",
    "HestonPathGenerator",
    "HestonSLVModel",
    "HestonSLVPathGenerator",
    "HullWhiteSVProcess",
    "InverseGaussian",
    "MCHestonEngine",
    "MCHestonSLVEngine",
    "Milstein",
    "PathDependentOption",
    "Paths",
    "PoissonGammaExpansion",
    "PoissonQuadrature",
    "PoissonTrapezoid",
    "QuadraticExponential",
    "Quotes",
    "RealizedVarianceContract",
    "ResidualVariance",
    "Results",
    "SabrProcess",
    "Scheme",
    "VarianceOption",
    "VolatilitySwap",
    "calibrateHeston",
    "fitLocalVol",
    "priceAll",
    "readQuotes",
    "results",
]

_hooks.install()
