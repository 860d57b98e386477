"""`lic-zoo export`."""

import shlex
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import Assignments, Lambda, ModelArgument, Weights, named_model, overrides
from lic_zoo.errors import UsageError


def export(
    model: ModelArgument,
    out: Annotated[
        Path,
        typer.Option(
            "-o",
            "--out",
            metavar="DIR",
            help="The output folder. Its name becomes the name of the Python package.",
        ),
    ],
    weights: Weights = None,
    lmbda: Lambda = None,
    assignments: Assignments = None,
    force: Annotated[
        bool, typer.Option("--force", help="Overwrite an earlier export in the folder.")
    ] = False,
) -> None:
    """Export a decoder that runs without PyTorch.

    This writes a Python package that decodes the model's .lic files with ONNX Runtime.
    """
    if not (find_spec("onnx") and find_spec("onnxruntime")):
        raise UsageError("Exporting needs ONNX and ONNX Runtime: pip install 'lic_zoo[export]'")

    from lic_zoo._export import package

    package.check_target(out, force)
    package.export(named_model(model, weights, overrides(assignments, lmbda), None), out, force)
    place = shlex.quote(str(out.resolve()))
    print(
        f"Wrote {out}, and verified that it decodes test files. To install it: pip install {place}"
    )
