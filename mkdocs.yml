# Zensical builds the site from this file. Run `make docs`.
site_name: sagopt
site_description: Stochastic Average Gradient solvers for linear models and finite sums

use_directory_urls: false # so that links work when the pages are opened as files

nav:
  - index.md
  - getting-started.md
  - Walk-throughs:
      - walkthroughs/coefficients.md
      - walkthroughs/lasso.md
      - walkthroughs/own-loss.md
  - Manual:
      - inputs.md
      - losses.md
      - penalties.md
      - inference.md
      - methods.md
      - estimators.md
      - switching.md
      - finite-sums.md
      - checkpoints.md
      - dask.md
      - gpu.md
      - troubleshooting.md
  - Course:
      - lessons/index.md
      - lessons/playground.md
      - lessons/0-smooth-and-convex.md
      - lessons/1-why-sgd-stalls.md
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
      - lessons/12-large-and-sparse.md
      - lessons/glossary.md
  - The paper:
      - theory.md
      - textbook.md
      - experiments.md
  - How it works:
      - performance.md
      - certificate.md
      - internals.md
      - architecture.md
  - API:
      - api/solving.md
      - api/losses.md
      - api/estimators.md
      - api/theory.md
      - api/textbook.md
      - api/experiments.md

theme:
  font: false
  features:
    - content.code.copy
    - navigation.footer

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
            docstring_section_style: list
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_source: false
            show_root_full_path: false
            show_root_heading: true
