# For Zensical. docs/build.py adds the reference to the end of nav.
site_name: diffopt
site_description: Nonsmooth optimisation and differentiable modelling on JAX
use_directory_urls: false

theme:
  name: material
  font: false  # it would come from a network
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  icon:
    logo: material/vector-polyline
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: teal}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: teal}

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
          paths: [../..]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_if_no_docstring: true
            show_labels: false
            show_bases: false
            separate_signature: true
            inherited_members: true
            members_order: source
            extensions: [build.py]  # a copy, beside the copy of this file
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
      - speed.md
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
  - CHANGELOG.md
