site_name: diffopt
site_description: Nonsmooth optimisation and differentiable modelling on JAX
use_directory_urls: false
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__/

theme:
  name: material
  font: false  # it would come from a network
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  icon:
    logo: material/vector-polyline
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: {permalink: true, toc_depth: 2}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list

nav:
  - Home: index.md
  - tutorial.md
  - Solving:
      - objective.md
      - constraints.md
      - fitting.md
      - gradients.md
      - derivatives.md
      - solvers.md
      - command-line.md
      - devices.md
  - Models:
      - curves.md
      - periodic.md
      - regular.md
      - nozzle.md
      - variational.md
  - How it works:
      - interior-point.md
      - adaptive-steps.md
      - benchmarks.md
      - misprints.md
      - adding-a-solver.md
      - architecture.md
  - Examples: examples.md
