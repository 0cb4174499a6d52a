site_name: skglmmboot
theme: readthedocs
extra_css: [tables.css]
hooks: [.ci/site_hooks.py]
nav:
  - index.md
  - Examples:
      - example-ab-test.md
      - example-forecast.md
      - example-subjects-items.md
  - Predict:
      - predict.md
      - groups.md
      - prediction.md
  - Infer:
      - infer.md
      - interpreting.md
      - from-r.md
  - Reference:
      - glossary.md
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
