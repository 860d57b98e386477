"""Importers, which load the checkpoints of other projects."""

from lic_zoo.components.importers._compressai import CompressAIImporter
from lic_zoo.components.importers._dcae import DCAEImporter
from lic_zoo.components.importers._mlicpp import MLICPlusPlusImporter
from lic_zoo.components.importers._renaming import KeyMap

__all__ = ["CompressAIImporter", "DCAEImporter", "KeyMap", "MLICPlusPlusImporter"]
