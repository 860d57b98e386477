"""Subclass a built-in.

Every built-in component is a public class that you can subclass. This example replaces the
feed-forward layer of MLIC++'s intra-slice context model with the gated layer that DCAE uses.
"""

# %%
# The base class builds that layer in the method `feed_forward`, so the subclass overrides only this
# method. It inherits the options of the base class, such as `heads`.
from torch import nn

from lic_zoo import build_model, register, testing
from lic_zoo.components import LinearIntraContext
from lic_zoo.layers import ConvolutionalGLU, LayerNorm2d


@register("context", "glu_intra")
class GLUIntraContext(LinearIntraContext):
    def feed_forward(self, inputs: int, outputs: int) -> nn.Module:
        return nn.Sequential(LayerNorm2d(inputs), ConvolutionalGLU(inputs))


# %%
# `testing.check` raises an error if the class does not follow the contract of a context model.
testing.check("glu_intra")
print("passed:", ", ".join(testing.RULES))

# %%
# Now use the new class in place of the context model that is labelled `intra`. Printing a model
# shows its recipe and then its modules. Only the recipe is shown here.
changes = {"entropy_model.contexts.intra": {"type": "glu_intra", "heads": 4}}
model = build_model("lite", changes, entropy_model="mlic++-small")
print(str(model).partition("Model(")[0])
