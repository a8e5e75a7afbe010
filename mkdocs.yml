site_name: tsi-ensemble
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            extensions: [scripts/api_page.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Tutorial: index.md
  - Studies:
      - study-file.md
      - modelling.md
      - data-files.md
      - immunity.md
      - demography.md
      - strains.md
      - regions.md
      - finding.md
      - noise.md
  - Work:
      - fitting.md
      - backtests.md
      - analysis.md
      - decisions.md
      - hubs.md
      - theory.md
      - store.md
      - clusters.md
      - api.md
  - Background:
      - method.md
      - sampler.md
      - papers.md
      - performance.md
      - design.md
