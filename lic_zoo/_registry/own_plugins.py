"""The plugins in this project's `plugins` folder, for errors that say how to install one."""

from collections.abc import Container

_PLUGINS = ("descent", "elic", "hpcm", "mixture", "tcm", "timm")
_TELLING_KEYS = {
    "elic": ("ParamAggregation.0.0.weight", "cc_transforms.0.0.weight"),
    "hpcm": ("means_hyper", "attn_s1.conv_q.weight"),
    "tcm": ("atten_mean.0.0.in_conv.weight", "g_a.1.conv1_1.weight"),
}


def _how_to_install(plugin: str) -> str:
    return (
        f"Install the plugin {plugin}: run `pip install ./plugins/{plugin}` in lic_zoo's sources."
    )


def hint_for_package(package: str) -> str | None:
    """Return how to install the package that a checkpoint names, if it is one of ours."""
    found = (p for p in _PLUGINS if str(package).replace("-", "_") == f"lic_zoo_{p}")
    return next(map(_how_to_install, found), None)


def hint_for_keys(keys: Container[str]) -> str | None:
    """Return how to install the plugin that imports a published file with these keys."""
    found = (p for p, telling in _TELLING_KEYS.items() if all(key in keys for key in telling))
    return next(map(_how_to_install, found), None)
