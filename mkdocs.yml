site_name: gadray
site_description: Honestly validated models of diagnosis and severity from resting-state EEG
site_dir: build/site
strict: true
use_directory_urls: false  # So that the pages also open from a disk.
hooks: [docs/site_hooks.py]
exclude_docs: |
  /site_hooks.py
  __pycache__/
watch: [gadray, examples, storage_layout.md, CONTRIBUTING.md, CHANGELOG.md]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The site asks nothing of the network.
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]

nav:
  - Home: index.md
  - tutorial.md
  - How to:
      - how-to/age.md
      - how-to/sites.md
      - how-to/eyes-open-closed.md
      - how-to/treatment.md
      - how-to/variants.md
      - how-to/slow-run.md
      - how-to/slurm.md
      - how-to/containers.md
  - Input:
      - data.md
      - formats.md
      - job-file.md
      - recipes.md
      - commands.md
      - simulator.md
  - Methods:
      - preprocessing.md
      - features.md
      - models.md
      - nets.md
      - evaluation.md
      - search.md
      - methods.md
      - papers.md
  - Output:
      - results.md
      - confounds.md
      - controls.md
      - error-rates.md
      - clinical.md
      - norms.md
      - report.md
      - predicting.md
      - python.md
      - api.md
      - storage_layout.md
  - Running:
      - clusters.md
      - gpus.md
      - estimate.md
      - performance.md
  - Project:
      - glossary.md
      - architecture.md
      - CONTRIBUTING.md
      - CHANGELOG.md
