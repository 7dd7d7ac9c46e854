site_name: xmmda
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [wide.css]
nav:
  - A first hour: index.md
  - Guides:
      - data-model.md
      - files.md
      - calibrate.md
      - daily.md
      - assimilate.md
      - cycling.md
      - restarts.md
      - verification.md
  - Examples:
      - examples/1_quick_start.md
      - examples/2_grids_and_stations.md
      - examples/3_your_own_model.md
      - examples/4_seasonal_rain.md
      - examples/5_chance_of_rain.md
      - examples/6_three_grids.md
      - examples/7_scorecard.md
      - examples/8_predictors.md
      - examples/9_restart_files.md
  - The method:
      - method.md
      - results.md
      - paper.md
      - scaling.md
      - limits.md
  - Reference:
      - api.md
      - command-line.md
      - architecture.md
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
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
            extensions: [docs/hooks.py:AssembledDocstrings]
            docstring_section_style: list
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
