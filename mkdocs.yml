site_name: sagopt
site_description: Stochastic Average Gradient solvers for linear models and finite sums

use_directory_urls: false # so that links work when the pages are opened as files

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
      - gpu.md
      - troubleshooting.md
  - Lessons:
      - lessons/index.md
      - lessons/playground.md
      - lessons/0-smooth-and-convex.md
      - lessons/1-why-sg-stalls.md
      - lessons/2-two-functions.md
      - lessons/3-bounds.md
      - lessons/4-step-sizes.md
      - lessons/5-lazy-updates.md
      - lessons/6-writing-a-loss.md
      - lessons/7-the-proof.md
      - lessons/8-saga-and-svrg.md
      - lessons/9-implicit-and-newton.md
      - lessons/10-when-to-stop.md
      - lessons/11-real-data.md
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
    - toc.integrate

exclude_docs: |
  tools/

validation:
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - md_in_html
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true

extra_css:
  - assets/site.css

hooks:
  - docs/tools/formulas.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: auto
            docstring_options:
              per_style_options:
                google:
                  returns_multiple_items: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
