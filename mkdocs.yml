site_name: lic_zoo
theme:
  name: material
  font: false # The site needs no network.
  features: [content.code.copy, navigation.sections]
extra_css: [style.css]
hooks: [scripts/docs_hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
            docstring_section_style: list
            show_signature_annotations: true
            separate_signature: true
            filters: ["!^_"]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start: index.md
  - Guides:
      - Pictures and files: guides/pictures.md
      - Refiners and size targets: guides/refiners.md
      - Swap an entropy model: guides/swap.md
      - Write a recipe: guides/recipes.md
      - Write a plugin: guides/plugins.md
      - Load published checkpoints: guides/published.md
      - Train: guides/training.md
      - Evaluate: guides/evaluation.md
      - Come over from CompressAI: guides/compressai.md
  - Models:
      - Overview: models/index.md
      - lite: models/lite.md
      - MLIC and MLIC+: models/mlic.md
      - MLIC++: models/mlicpp.md
      - MLICv2 and MLICv2+: models/mlicv2.md
      - DCAE: models/dcae.md
      - Baselines: models/baselines.md
  - Reference:
      - Components: reference/components.md
      - Recipe and schedule fields: reference/fields.md
      - Commands: reference/commands.md
      - Python: reference/python.md
      - The .lic format: reference/format.md
      - Limits and promises: reference/limits.md
      - Speed and memory: reference/speed.md
  - Architecture: architecture.md
  - Contributing: contributing.md
