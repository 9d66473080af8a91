# `make site` builds the manual into out/site. The built pages load nothing from the network.
site_name: mimo-jax
site_description: Monte Carlo studies of power allocation in massive MIMO
site_dir: out/site
use_directory_urls: false  # so that links work when the pages are opened as files

# Every warning fails the build.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - docs/site_hooks.py
exclude_docs: |
  *.py
  __pycache__/
watch:
  - README.md

nav:
  - Overview: index.md
  - Learn:
      - tutorial.md
      - scope.md
      - model.md
      - bounds.md
      - optimality.md
      - paper.md
  - Do:
      - sweeps.md
      - summaries.md
      - plots.md
      - gallery.md
      - comparing.md
      - python.md
      - infeasible.md
      - own-data.md
      - generators.md
      - own-model.md
      - matlab.md
      - scaling.md
      - gpu.md
      - extending.md
  - Look up:
      - Scenario keys: keys.md
      - results.md
      - api.md
      - glossary.md
      - uplink.md
      - cell-free.md
      - directions.md
      - sleep.md
      - channels.md
      - hardware.md
      - textbook.md
      - solvers.md
      - performance.md
      - architecture.md
      - Changelog: changelog.md

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
extra_css:
  - site.css

markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_if_no_docstring: true
            show_labels: false
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false
