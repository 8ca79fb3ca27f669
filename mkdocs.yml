site_name: rarejax
site_description: Rare-event probabilities and reliability on JAX
use_directory_urls: false # So that the built site can be read from a folder.

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.top]

markdown_extensions:
  - admonition
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

validation:
  anchors: warn
  omitted_files: warn

nav:
  - Home: index.md
  - Using rarejax:
      - methods.md
      - results.md
      - waiting.md
      - sensitivity.md
      - devices.md
      - files.md
      - tables.md
      - open-psa.md
      - galileo.md
      - command-line.md
  - Models:
      - system.md
      - event-trees.md
      - safety.md
      - lifetime.md
      - repairable.md
      - dynamic.md
      - degradation.md
      - limit-state.md
      - process.md
  - Notebooks:
      - notebooks/tour.md
      - notebooks/system.md
      - notebooks/plant_safety.md
      - notebooks/lifetime.md
      - notebooks/repairable.md
      - notebooks/dynamic.md
      - notebooks/degradation.md
      - notebooks/limit_state.md
      - notebooks/process.md
      - notebooks/sensitivity_and_design.md
      - notebooks/gpu_batches.md
  - API:
      - api/index.md
      - api/running.md
      - api/analysis.md
      - api/structure.md
      - api/system.md
      - api/event_tree.md
      - api/safety.md
      - api/lifetime.md
      - api/repairable.md
      - api/dynamic.md
      - api/degradation.md
      - api/limit_state.md
      - api/process.md
      - api/dist.md
      - api/files.md
      - api/plot.md
  - Measurements:
      - calibration.md
      - benchmarks/index.md
      - benchmarks/system.md
      - benchmarks/exact.md
      - benchmarks/event-trees.md
      - benchmarks/lifetime.md
      - benchmarks/repairable.md
      - benchmarks/dynamic.md
      - benchmarks/degradation.md
      - benchmarks/limit-state.md
      - benchmarks/process.md
      - benchmarks/batches.md
      - benchmarks/gpu.md
  - Reference:
      - glossary.md
      - bibliography.md
      - architecture.md
      - simulation.md
