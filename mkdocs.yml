site_name: sropinf_torch
site_description: Symmetry-reduced operator inference in PyTorch
use_directory_urls: false
exclude_docs: |
  theme/*.py
  __pycache__/
hooks: [docs/theme/hooks.py]
extra_css: [theme/style.css]

theme:
  name: material
  font: false  # The site loads nothing from the network.
  palette: {primary: blue grey, accent: deep orange}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - data.md
      - models.md
      - fitting.md
      - equation.md
      - measured.md
      - sensors.md
      - orbits.md
      - ensembles.md
      - large.md
      - refinement.md
      - pde.md
  - Method and results:
      - method.md
      - results.md
      - performance.md
  - Reference:
      - api.md
      - commands.md
      - config.md
      - reports.md
      - reading.md
      - formats.md
  - Development:
      - contributing.md
      - architecture.md

validation:
  nav: {omitted_files: warn}
  links: {absolute_links: warn, anchors: warn, unrecognized_links: warn}

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/theme/docstrings.py]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            group_by_category: false
            heading_level: 3
            members: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            separate_signature: true
