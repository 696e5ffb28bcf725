"""Monte Carlo engines for QuantLib: Heston, stochastic-local volatility and realised variance.

Import it before building instruments: QuantLib has no getters for many terms, so they are recorded as they are given.
"""

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.almost_exact import AlmostExact
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.heston.schemes.broadie_kaya import BroadieKaya
from qlext.dynamics.heston.schemes.euler import Euler
from qlext.dynamics.heston.schemes.gamma_expansion import GammaExpansion
from qlext.dynamics.heston.schemes.inverse_gaussian import InverseGaussian
from qlext.dynamics.heston.schemes.milstein import Milstein
from qlext.dynamics.heston.schemes.poisson_gamma_expansion import PoissonGammaExpansion
from qlext.dynamics.heston.schemes.poisson_quadrature import PoissonQuadrature
from qlext.dynamics.heston.schemes.poisson_trapezoid import PoissonTrapezoid
from qlext.dynamics.heston.schemes.quadratic_exponential import QuadraticExponential
from qlext.engines.exercise_boundary import ExerciseBoundary, exerciseBoundary
from qlext.engines.finite_differences import FdHestonEngine
from qlext.engines.heston import MCHestonEngine
from qlext.engines.monte_carlo import priceAll
from qlext.engines.multi_asset import MCMultiAssetEngine
from qlext.engines.results import Estimate, Results, results
from qlext.engines.risk.sensitivities import sensitivities
from qlext.engines.risk.table import Sensitivities
from qlext.engines.slv import MCHestonSLVEngine
from qlext.engines.variance import ConditionalMCVarianceEngine
from qlext.engines.variance_swap import AnalyticHestonVarianceSwapEngine
from qlext.errors import AccuracyWarning, Error
from qlext.generators.heston import HestonPathGenerator
from qlext.generators.multi_asset import MultiAssetPathGenerator
from qlext.generators.samples import Paths
from qlext.generators.slv import HestonSLVPathGenerator
from qlext.instruments.autocallable import Autocallable
from qlext.instruments.cash_flows import CashFlowContract
from qlext.instruments.path_dependent import PathDependentOption
from qlext.instruments.variance import DiscreteVarianceSwap, RealizedVarianceContract, VarianceOption, VolatilitySwap
from qlext.marketdata.heston import calibrateHeston
from qlext.marketdata.local_vol import fitLocalVol
from qlext.marketdata.quotes import Quotes
from qlext.marketdata.reader import readQuotes
from qlext.models.fit_report import FitReport
from qlext.models.multi_asset import MultiAssetModel
from qlext.models.processes import DiscreteSVProcess, HullWhiteSVProcess, SabrProcess
from qlext.models.slv import HestonSLVModel
from qlext.variance.diagnostics import ResidualVariance
from qlext_adapters.quantlib import hooks as _hooks

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "AlmostExact",
    "AnalyticHestonVarianceSwapEngine",
    "Autocallable",
    "BroadieKaya",
    "CashFlowContract",
    "ConditionalMCVarianceEngine",
    "DiscreteSVProcess",
    "DiscreteVarianceSwap",
    "Error",
    "Estimate",
    "Euler",
    "ExerciseBoundary",
    "FdHestonEngine",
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
    "MCMultiAssetEngine",
    "Milstein",
    "MultiAssetModel",
    "MultiAssetPathGenerator",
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
    "Sensitivities",
    "VarianceOption",
    "VolatilitySwap",
    "calibrateHeston",
    "exerciseBoundary",
    "fitLocalVol",
    "priceAll",
    "readQuotes",
    "results",
    "sensitivities",
]

_hooks.install()
