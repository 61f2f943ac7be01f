"""Rational surrogates of functions of many variables: the multivariate Loewner framework."""

from ._fitting.report import FitWarning as FitWarning
from ._fitting.report import Report as Report
from ._fitting.report import Status as Status
from ._models.base import Model as Model
from ._models.dense import DenseModel as DenseModel
from ._models.tensor_train import TensorTrainModel as TensorTrainModel
from ._fitting.interpolate import interpolate as interpolate
from ._fitting.interpolate import loewner_matrix as loewner_matrix
from ._kernels.cost import cost as cost
from ._fitting.fit import fit as fit
from ._samples.black_box import BlackBox as BlackBox
