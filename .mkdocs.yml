site_name: skglmmboot
theme: readthedocs
nav:
  - index.md
  - Predict:
      - predict.md
      - groups.md
      - prediction.md
  - Infer:
      - infer.md
      - interpreting.md
      - from-r.md
  - Reference:
      - formulas.md
      - limitations.md
      - performance.md
      - api.md
      - docstrings.md
      - upgrading.md
  - Methods:
      - model.md
      - intervals.md
      - coverage.md
      - solver.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warnings: false}
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            heading_level: 3
