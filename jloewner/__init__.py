"""Rational surrogates of functions of many variables: the multivariate Loewner framework."""

from ._calculus.extrema import maximize as maximize
from ._calculus.extrema import minimize as minimize
from ._calculus.initial import init as init
from ._calculus.moments import integrate as integrate
from ._calculus.moments import moments as moments
from ._calculus.moments import sobol as sobol
from ._data.sources.black_box import BlackBox as BlackBox
from ._fit.approximate import approximate as approximate
from ._fit.fit import fit as fit
from ._fit.interpolate import interpolate as interpolate
from ._fit.interpolate import loewner_matrix as loewner_matrix
from ._fit.report import Report as Report
from ._fit.report import Status as Status
from ._io.files import load as load
from ._io.files import save as save
from ._io.tables import from_table as from_table
from ._kernels.cost import cost as cost
from ._kernels.warnings import FitWarning as FitWarning
from ._models.base import Model as Model
from ._models.export import register_models as _register_models
from ._models.forms import DenseModel as DenseModel
from ._models.forms import TensorTrainModel as TensorTrainModel
from ._systems.box import stability as stability
from ._systems.kolmogorov import decouple as decouple
from ._systems.monomials import monomials as monomials
from ._systems.passivity import passivity as passivity
from ._systems.poles import poles as poles
from ._systems.poles import residues as residues
from ._systems.poles import zeros as zeros
from ._systems.realization import realize as realize
from ._systems.state_space import state_space as state_space

_register_models()

__version__ = "0.1.0"

__all__ = [name for name in dir() if not name.startswith("_")]  # pyright: ignore[reportUnsupportedDunderAll]
