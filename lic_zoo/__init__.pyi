"""The package's public names. `lazy_loader` reads this file to import each one on first use."""

from . import components as components
from . import errors as errors
from . import interfaces as interfaces
from . import layers as layers
from . import options as options
from . import portable as portable
from . import testing as testing
from ._checkpoints.records import Weights as Weights
from ._checkpoints.records import list_weights as list_weights
from ._codec.codec import decode as decode
from ._codec.codec import encode as encode
from ._evaluation.bd_rates import bd_rate as bd_rate
from ._evaluation.measuring import amortization_gap as amortization_gap
from ._evaluation.results import Results as Results
from ._inspection.intermediates import Trace as Trace
from ._model.build import build_model as build_model
from ._model.build import load_model as load_model
from ._model.model import Model as Model
from ._recipe.catalog import list_recipes as list_recipes
from ._registry.registry import get_component as get_component
from ._registry.registry import list_components as list_components
from ._registry.registry import register as register
from ._reports.evaluate import evaluate as evaluate
from ._reports.image_figures import Crops as Crops
from ._reports.image_figures import compare as compare
from ._reports.report import Report as Report
from ._reports.report import report as report
from ._study.study import study as study
from ._training.api import train as train
from .errors import LicError as LicError

__version__: str
