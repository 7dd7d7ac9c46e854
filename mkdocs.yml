site_name: xmmda
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
nav:
  - index.md
  - Notebooks:
      - examples/1_quick_start.md
      - examples/3_your_own_model.md
      - examples/4_seasonal_rain.md
      - examples/5_chance_of_rain.md
      - examples/6_three_grids.md
      - examples/7_scorecard.md
      - examples/8_predictors.md
      - examples/9_restart_files.md
  - data-model.md
  - method.md
  - options.md
  - products.md
  - cycling.md
  - restarts.md
  - files.md
  - regridding.md
  - command-line.md
  - daily.md
  - verification.md
  - plots.md
  - scaling.md
  - results.md
  - paper.md
  - limits.md
  - api.md
  - architecture.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
