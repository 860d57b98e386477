site_name: lic_zoo
theme:
  name: material
  font: false # The site needs no network.
  features: [content.code.copy, navigation.sections, toc.integrate]
extra_css: [style.css]
extra_javascript: [search.js]
hooks: [docs/tools/hooks.py]
exclude_docs: |
  examples/output/*.json
  models/results/
  tools/
  __pycache__/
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
  - pymdownx.details
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Home: index.md
  - Installation: installation.md
  - Choose a model: models/index.md
  - Concepts: concepts.md
  - Guides:
      - Try an idea: guides/swap.md
      - Write a recipe: guides/recipes.md
      - Write a plugin: guides/plugins.md
      - Train: guides/training.md
      - Fine-tune: guides/finetuning.md
      - Evaluate: guides/evaluation.md
      - Figures and tables: guides/report.md
      - Load published checkpoints: guides/published.md
      - Migrate from CompressAI: guides/compressai.md
      - Use it as a codec: guides/pictures.md
      - Refiners, the trellis and size targets: guides/refiners.md
      - Decode without PyTorch (ONNX): guides/export.md
  - Examples:
      - Swap an entropy model: examples/swap.md
      - Graft a new context: examples/graft.md
      - Subclass a built-in: examples/subclass.md
      - Fine-tune for perception: examples/perception.md
      - Write a distribution: examples/distribution.md
      - Compare with CompressAI: examples/baselines.md
      - From results to a paper: examples/paper.md
      - Look inside a model: examples/inside.md
  - Models:
      - mlicv2-small: models/mlicv2-small.md
      - lite: models/lite.md
      - lite-hyperprior: models/lite-hyperprior.md
      - MLICv2 and MLICv2+: models/mlicv2.md
      - MLIC++: models/mlicpp.md
      - MLIC and MLIC+: models/mlic.md
      - DCAE: models/dcae.md
      - ELIC: models/elic.md
      - TCM: models/tcm.md
      - HPCM: models/hpcm.md
      - CompressAI's baselines: models/baselines.md
  - Components by kind:
      - transform: kinds/transform.md
      - hyperprior: kinds/hyperprior.md
      - prior: kinds/prior.md
      - order: kinds/order.md
      - embedding: kinds/embedding.md
      - context: kinds/context.md
      - wrapper: kinds/wrapper.md
      - parameters: kinds/parameters.md
      - distribution: kinds/distribution.md
      - quantizer: kinds/quantizer.md
      - residual: kinds/residual.md
      - skip: kinds/skip.md
      - metric: kinds/metric.md
      - loss: kinds/loss.md
      - refiner: kinds/refiner.md
      - importer: kinds/importer.md
  - Reference:
      - Recipe and schedule fields: reference/fields.md
      - Commands: reference/commands.md
      - Python: reference/python.md
      - The .lic format: reference/format.md
      - Limits and promises: reference/limits.md
      - Speed and memory: reference/speed.md
      - Changelog: changelog.md
      - Architecture: architecture.md
      - Contributing: contributing.md
