site_name: sagopt
site_description: Stochastic Average Gradient solvers for linear models and finite sums

nav:
  - index.md
  - Manual:
      - getting-started.md
      - inputs.md
      - methods.md
      - losses.md
      - penalties.md
      - estimators.md
      - switching.md
      - finite-sums.md
      - checkpoints.md
      - dask.md
      - troubleshooting.md
  - Lessons:
      - lessons/1-why-sg-stalls.md
      - lessons/2-two-functions.md
      - lessons/3-bounds.md
      - lessons/4-step-sizes.md
      - lessons/5-lazy-updates.md
      - lessons/6-writing-a-loss.md
  - The paper:
      - theory.md
      - textbook.md
      - experiments.md
  - Reference:
      - performance.md
      - certificate.md
      - architecture.md
      - api.md

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

exclude_docs: |
  lessons/draw.py

validation:
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: auto
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
