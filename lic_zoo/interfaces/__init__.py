"""The base class of each kind of component. The docstring of a base class is its contract.

A *component* is a replaceable part of a model, and its *kind* is the job that it does, such as
transform or context model. A *recipe* is the YAML file or mapping that lists a model's components.

To write a component, subclass the base class of its kind and implement the abstract methods. The
library passes the constructor's positional arguments, such as channel counts, which it derives from
the rest of the model. The keyword arguments are the component's *options*: they need type
annotations, and users set them in the recipe. A component must not keep any data about an image on
`self` between calls.

The latent y is split along its channels into *slices*, which are coded one after another. Each
slice is coded in one or more *passes*, such as the two halves of a checkerboard. An *element* is
one value of the latent, and a *position* is one row and column with all its channels. A *symbol* is
an element's quantized offset from its predicted mean, which is what the bitstream holds.

Notation:
    - x is the image and y is its latent. z is the side latent of the hyperprior. x̂, ŷ and ẑ
      (`x_hat`, `y_hat` and `z_hat`) are the decoder's reconstructions of them.
    - μ and σ are the predicted mean and scale of an element of y.
    - λ weighs distortion against rate in the loss, bpp + λ · distortion.
    - Tensors are (B, C, H, W): batch, channels, height and width. Unless a docstring says
      otherwise, H and W are the height and width of y, and Cᵢ is the channel count of slice i.
    - `rate` is the *rate setting*, a tensor of shape (B,) that tells a variable-rate model which λ
      to use for each image. It is ln(λ / λ₀), where λ₀ is the geometric centre of the model's range
      of λ, so a higher value means more bits. It is 0 in a model that was trained for a single λ.
      A component may ignore it. Users select it with a *quality* from 1 to 100, which covers the
      range of λ evenly in ln λ. After fine-tuning a variable-rate model, λ₀ stays that of the
      original model.

Floating-point results differ slightly between the encoder's machine and the decoder's. These
differences are called *drift*. The *drift guard* is a few bytes in the bitstream with which the
decoder repairs any choice of a coding table, or of a skipped element, that drift has changed. The
guard covers small differences only, so whatever the decoder computes in floating point must be a
continuous function of its inputs.
"""

from lic_zoo._bitstream.dct_layer import DctLayer
from lic_zoo._bitstream.table import MIN_SCALE, Grid, Table
from lic_zoo._bitstream.trellis import Trellis
from lic_zoo.interfaces._component import Component
from lic_zoo.interfaces._contexts import Context, Embedding, Order, SerialContext, Wrapper
from lic_zoo.interfaces._importer import Imported, Importer
from lic_zoo.interfaces._loss import Batch, Loss
from lic_zoo.interfaces._metric import Metric
from lic_zoo.interfaces._prediction import Parameters, Residual, Skip
from lic_zoo.interfaces._probability import Distribution, Prior, Quantizer
from lic_zoo.interfaces._refiners import (
    ImageRefiner,
    LatentRefiner,
    Latents,
    Refiner,
    Search,
    TableRefiner,
)
from lic_zoo.interfaces._transforms import Hyperprior, Transform
from lic_zoo.interfaces._view import ContextWidths, Layout, Probe, View

__all__ = [
    "MIN_SCALE",
    "Batch",
    "Component",
    "Context",
    "ContextWidths",
    "DctLayer",
    "Distribution",
    "Embedding",
    "Grid",
    "Hyperprior",
    "ImageRefiner",
    "Imported",
    "Importer",
    "LatentRefiner",
    "Latents",
    "Layout",
    "Loss",
    "Metric",
    "Order",
    "Parameters",
    "Prior",
    "Probe",
    "Quantizer",
    "Refiner",
    "Residual",
    "Search",
    "SerialContext",
    "Skip",
    "Table",
    "TableRefiner",
    "Transform",
    "Trellis",
    "View",
    "Wrapper",
]
