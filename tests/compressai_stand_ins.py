"""CompressAI's models with stand-in weights. Importing this needs CompressAI."""

import torch
from compressai.zoo import image as zoo
from helpers import as_batch, photograph

SERIAL = ["mbt2018", "cheng2020-anchor", "cheng2020-attn"]
X = as_batch(photograph(128, 192))


@torch.no_grad()
def theirs(name, channels=12, latent_channels=20):
    """Return one of CompressAI's models, with weights that give symbols other than zero."""
    torch.manual_seed(0)
    widths = [channels] if name.startswith("cheng") else [channels, latent_channels]
    model = zoo.model_architectures[name](*widths).eval()
    for parameter in model.parameters():
        parameter += 0.02 * torch.randn_like(parameter)
    model.g_a[-2 if name.endswith("attn") else -1].weight *= 3 / model.g_a(X).std()
    if hasattr(model, "h_a"):
        model.h_a[-1].weight *= 3 / model.h_a(model.g_a(X)).std()
        model.h_s[4].bias += 1.5
    if name in SERIAL:
        model.entropy_parameters[4].bias[: model.M] += 1.5
        model.entropy_parameters[4].weight *= 3
        last = model.g_s[-1] if name == "mbt2018" else model.g_s[-1][0]
        last.weight *= 0.1 / model.g_s(model.g_a(X)).std()
        last.bias.fill_(0.5)
    model.entropy_bottleneck.quantiles += torch.randn(1)
    model.update(force=True)
    return model
