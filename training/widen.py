"""Copy the weights of `lite` v1 into a wider or deeper one that computes the same function.

    python widen.py RECIPE OUT.safetensors

New channels start at random, and the old ones do not read them until training finds a use for them.
New blocks start by adding nothing.
"""

import argparse

import torch
from torch import Tensor

import lic_zoo


def _embed(old: Tensor, new: Tensor) -> None:
    if old.ndim > 1:
        new[: len(old)] = 0
    new[tuple(slice(size) for size in old.shape)] = old


def widen(source: dict[str, Tensor], target: dict[str, Tensor]) -> None:
    for name, new in target.items():
        if name in source:
            halves = 2 if ".expand." in name else 1  # A gate's values, and then its switches.
            for parts in zip(source[name].chunk(halves), new.chunk(halves), strict=True):
                _embed(*parts)
        elif ".project." in name:
            new.zero_()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipe", help="The larger recipe.")
    parser.add_argument("out")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    model = lic_zoo.build_model(arguments.recipe)
    widen(lic_zoo.build_model("lite", pretrained="v1").state_dict(), model.state_dict())
    model.save(arguments.out)


if __name__ == "__main__":
    main()
