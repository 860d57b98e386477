"""Installation hints for the plugins in this project's `plugins` folder."""

from collections.abc import Container

_PLUGINS = ("descent", "elic", "hpcm", "mixture", "perceptual", "tcm", "timm")
_IDENTIFYING_KEYS = {
    "elic": ("ParamAggregation.0.0.weight", "cc_transforms.0.0.weight"),
    "hpcm": ("means_hyper", "attn_s1.conv_q.weight"),
    "tcm": ("atten_mean.0.0.in_conv.weight", "g_a.1.conv1_1.weight"),
}
"""State-dict keys that identify the published checkpoints of each plugin's model."""


def _how_to_install(plugin: str) -> str:
    return (
        f"Install the plugin {plugin}: run `pip install ./plugins/{plugin}` in a checkout of "
        "lic_zoo."
    )


def hint_for_package(package: str) -> str | None:
    """Return a sentence on how to install `package`, or None if it is not one of our plugins."""
    found = (p for p in _PLUGINS if str(package).replace("-", "_") == f"lic_zoo_{p}")
    return next(map(_how_to_install, found), None)


def hint_for_keys(keys: Container[str]) -> str | None:
    """Return a sentence on how to install the plugin that reads this state dict, or None."""
    found = (p for p, needed in _IDENTIFYING_KEYS.items() if all(key in keys for key in needed))
    return next(map(_how_to_install, found), None)
