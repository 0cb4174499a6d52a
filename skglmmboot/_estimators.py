from skglmmboot._bootstrap.base import BootstrapBase
from skglmmboot._regressor.base import RegressorBase


class FractionalLogitMixedRegressor(RegressorBase):
    __module__ = "skglmmboot"


class BootstrapInference(BootstrapBase):
    __module__ = "skglmmboot"
    _regressor_type = FractionalLogitMixedRegressor
