"""The option values that stored checkpoints and model identities rely on. Never change an entry.

A model's identity hashes only the options that differ from this table, and an option that is
missing from a stored recipe takes its value from here. The defaults in a component's constructor
can therefore change without affecting stored files. When you add an option, add it here with the
value that reproduces the behaviour without the option.
"""

from typing import Any

Defaults = dict[str, dict[str, Any]]
"""Option values by `kind:name`."""

FROZEN: Defaults = {
    "context:channel": {"hidden": [192, 128], "kernel": 3},
    "context:checkerboard": {"kernel": 5},
    "context:dictionary": {
        "entries": 128,
        "channels": 640,
        "head_width": 32,
        "multi_scale": True,
        "depth": 3,
    },
    "context:hyper_guided": {"heads": 2},
    "context:linear_inter": {"expansion": 3, "feed_forward": "mlp", "kernel": 5},
    "context:linear_intra": {"heads": 2, "feed_forward": "mlp"},
    "context:masked": {"kernel": 5},
    "context:quadratic_inter": {"heads": 2, "feed_forward": "mlp"},
    "context:quadratic_intra": {"heads": 2, "exclude": 2, "feed_forward": "mlp"},
    "context:recurrent": {"channels": 128},
    "context:spatial_prior": {"channels": 128, "depth": 2},
    "context:stacked_checkerboard": {"layers": 3, "kernel": 5},
    "context:window_attention": {
        "position": "table",
        "window": 5,
        "heads": 2,
        "feed_forward": "mlp",
        "centres": "all",
    },
    "embedding:magnitude": {"channels": 32},
    "hyperprior:convolutional": {"channels": 192, "hidden": None, "activation": "gelu"},
    "hyperprior:magnitude": {"channels": 16, "hidden": 64, "features": 128},
    "hyperprior:strided": {"channels": 128, "means": False},
    "hyperprior:window_attention": {"channels": 192, "hidden": None, "head_width": 32},
    "order:wavefront": {"slope": 3},
    "parameters:convolutional": {"hidden": [224, 128], "relative": False},
    "parameters:pointwise": {
        "hidden": [320, 256, 128],
        "relative": False,
        "interpolate": False,
        "shared": False,
        "activation": "gelu",
    },
    "residual:convolutional": {"hidden": [224, 128], "hyper": "all", "contexts": False},
    "skip:guided": {"threshold": 0.3, "channels": 32, "correction": "free"},
    "skip:threshold": {"threshold": 0.3},
    "transform:gdn": {"channels": 128, "latent_channels": 192, "picture_channels": 3},
    "transform:lapped": {
        "latent_channels": 320,
        "channels": 128,
        "analysis_depth": 3,
        "synthesis_depth": 5,
        "fine_channels": 32,
        "fine_depth": 3,
        "analysis_fine_depth": 0,
        "block": "gated",
        "shrinkage": False,
    },
    "transform:residual": {
        "channels": 192,
        "latent_channels": 320,
        "narrow_synthesis": False,
        "attention": False,
        "activation": "gelu",
    },
    "transform:token_mixing": {
        "channels": 192,
        "latent_channels": 320,
        "depth": 2,
        "feed_forward": "gate",
    },
    "transform:window_attention": {
        "channels": [96, 144, 256],
        "latent_channels": 320,
        "depths": [1, 2, 12],
        "head_widths": [8, 16, 32],
    },
}
