"""Rational surrogates of functions of many variables: the multivariate Loewner framework."""

from ._data.black_box import BlackBox
from ._fit.approximate import approximate
from ._fit.fit import fit
from ._fit.interpolate import interpolate, loewner_matrix
from ._fit.report import Report, Status
from ._io.files import load, save
from ._io.tables import from_table
from ._kernels.cost import cost
from ._kernels.warnings import FitWarning
from ._models.base import Model
from ._models.export import register_models as _register_models
from ._models.forms import DenseModel, TensorTrainModel
from ._systems.box import stability
from ._systems.kolmogorov import decouple
from ._systems.monomials import monomials
from ._systems.passivity import passivity
from ._systems.poles import poles, residues, zeros
from ._systems.realization import realize
from ._systems.state_space import state_space

_register_models()

__version__ = "0.1.0"

__all__ = [
    "BlackBox",
    "DenseModel",
    "FitWarning",
    "Model",
    "Report",
    "Status",
    "TensorTrainModel",
    "approximate",
    "cost",
    "decouple",
    "fit",
    "from_table",
    "interpolate",
    "load",
    "loewner_matrix",
    "monomials",
    "passivity",
    "poles",
    "realize",
    "residues",
    "save",
    "stability",
    "state_space",
    "zeros",
]
