"""`lic-zoo export`."""

import shlex
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import Assignments, Lambda, Weights, named_model, overrides
from lic_zoo.errors import UsageError


def export(
    model: Annotated[
        str,
        typer.Argument(
            metavar="MODEL",
            help="A name such as mlicv2-small or lite@v1, a checkpoint, or a recipe for --weights.",
        ),
    ],
    out: Annotated[
        Path,
        typer.Option("-o", "--out", metavar="DIR", help="The folder, which names the package."),
    ],
    weights: Weights = None,
    lmbda: Lambda = None,
    assignments: Assignments = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an earlier export.")] = False,
) -> None:
    """Write a package that decodes a model's .lic files without PyTorch."""
    if not (find_spec("onnx") and find_spec("onnxruntime")):
        raise UsageError("Exporting needs ONNX and ONNX Runtime: pip install 'lic_zoo[export]'")

    from lic_zoo._export import package

    package.check_target(out, force)
    package.export(named_model(model, weights, overrides(assignments, lmbda), None), out, force)
    place = shlex.quote(str(out.resolve()))
    print(f"Wrote {out}, and checked it on test files. To install it: pip install {place}")
