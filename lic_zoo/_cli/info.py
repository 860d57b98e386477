"""`lic-zoo info`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lic_zoo._cli.jobs import read_input
from lic_zoo._utils.files import read_file
from lic_zoo.errors import FormatError

if TYPE_CHECKING:
    from lic_zoo._bitstream.payload import Payload


def _describe_quantizer(payload: "Payload") -> str:
    names = [payload.quantizer["type"]] if payload.quantizer else []
    if payload.trellis:
        names.append(f"trellis (step {payload.trellis.step:g})")
    return " on a ".join(names) or "rounding"


def _describe_lic_file(name: str, data: bytes) -> None:
    from lic_zoo._bitstream.container import Container
    from lic_zoo._bitstream.payload import Payload
    from lic_zoo._checkpoints import records
    from lic_zoo._images.parts import depth_header
    from lic_zoo._images.picture import SIGNED_OFFSET

    try:
        file = Container.unpack(data, sys.maxsize)
        payload = Payload.unpack(file.payload) if file.identity else None
        depth = depth_header(file.extras["depth"]) if "depth" in file.extras else None
    except FormatError as cause:
        raise FormatError(f"{name}: {cause}") from None
    print(f"format:  .lic version {file.version}")
    print(f"image:   {file.width}×{file.height} {file.mode}")
    if depth:
        low, high = (value - SIGNED_OFFSET * depth.signed for value in (depth.low, depth.high))
        print(f"depth:   {depth.bits} bits, with values from {low} to {high}")
    print(f"size:    {len(data):,} bytes, {len(data) * 8 / (file.width * file.height):.4f} bpp")
    parts = {name: len(part) for name, part in file.extras.items() if part}
    if file.identity is None or payload is None:
        print("coding:  lossless WebP, which needs no model")
        parts["pixels"] = len(file.payload)
    else:
        weights = records.with_identity(file.identity)
        print(f"coding:  lossy, by the model, with the quantizer {_describe_quantizer(payload)}")
        print(f"model:   {file.identity.hex()} ({weights.name if weights else 'not shipped'})")
        print(f"quality: {'fixed rate' if payload.quality is None else f'{payload.quality:g}'}")
        parts |= {name: len(section) for name, section in payload.sections}
        parts |= {name: len(section) for name, section in payload.image_sections}
        parts["symbols"] = len(payload.stream)
    print("parts:")
    for part, size in {"headers and checksums": len(data) - sum(parts.values()), **parts}.items():
        print(f"  {part}: {size:,} bytes")


def _describe_checkpoint(reference: str) -> None:
    from lic_zoo._checkpoints import native
    from lic_zoo._checkpoints.records import locate
    from lic_zoo._recipe.catalog import as_yaml

    located = locate(reference)
    facts: dict[str, object] = {}
    if record := located.record:
        facts = {"weights": record.name, "licence": record.licence, "paper": record.paper}
    if header := native.read_header(located.path):
        facts |= {
            "format": f"lic_zoo checkpoint version {header.schema}",
            "identity": header.identity,
            "values": native.count_values(located.path),
            "plugins": header.providers,
            "recipe": header.recipe,
            "training": header.training,
        }
    else:  # Another project's checkpoint can only be read with PyTorch.
        from lic_zoo._checkpoints.loading import read_checkpoint

        recipe = read_checkpoint(reference).recipe
        facts |= {
            "format": "published checkpoint" if recipe else "bare state dict",
            "recipe": recipe,
        }
    print(as_yaml({name: fact for name, fact in facts.items() if fact}))


def _is_checkpoint(reference: str) -> bool:
    """Return True if the argument names model weights, and False if it may be a .lic file."""
    from lic_zoo._checkpoints import records
    from lic_zoo._recipe.catalog import list_recipes

    if os.path.isfile(reference):
        head = read_file(reference, FormatError, 9)
        return records.is_checkpoint(reference) or (head[8:] == b"{" and head[1:4] != b"LIC")
    is_recipe = reference.partition("@")[0].lower() in list_recipes()
    return is_recipe or records.is_checkpoint(reference) or records.is_named(reference)


def info(
    file: Annotated[
        str,
        typer.Argument(
            help="A .lic file (- for standard input), a checkpoint, the folder of a training run, "
            "or the name of pretrained weights."
        ),
    ],
) -> None:
    """Describe a .lic file or a checkpoint.

    For a .lic file, this prints the image size, the model and the bytes in each part of the file.
    For a checkpoint, it prints the identity and the recipe.
    """
    if _is_checkpoint(file):
        _describe_checkpoint(file)
    else:
        _describe_lic_file(file, read_input(Path(file), FormatError))
