site_name: skglmmboot
theme: readthedocs
nav:
  - index.md
  - getting-started.md
  - formulas.md
  - contrasts.md
  - experiments.md
  - groups.md
  - prediction.md
  - predictive.md
  - model.md
  - bootstrap.md
  - jackknife.md
  - coverage.md
  - interpreting.md
  - performance.md
  - from-r.md
  - limitations.md
  - architecture.md
  - solver.md
  - api.md
  - docstrings.md
  - upgrading.md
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
