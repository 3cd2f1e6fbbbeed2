site_name: sbi-meta
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            show_root_heading: true
            show_source: false
            inherited_members: true
            filters: ["!^_"]
nav:
  - index.md
  - Manual:
      - vignettes/tutorial.md
      - porting.md
      - models.md
      - infer.md
      - filtering.md
      - units.md
      - analysis.md
      - posterior.md
      - reporting.md
      - command-line.md
      - files.md
      - file-reference.md
      - long-runs.md
      - eligibility.md
      - features.md
      - market.md
  - Vignettes:
      - vignettes/r_vignette.md
      - vignettes/kalman_example.md
      - vignettes/power_curves.md
      - vignettes/measles.md
      - vignettes/coupled_measles.md
      - vignettes/cholera.md
      - vignettes/against_mcmc.md
      - vignettes/own_model.md
      - vignettes/eligibility.md
  - Measurements:
      - measurements.md
      - measurements/intervals.md
      - measurements/analysis.md
      - measurements/reporting.md
      - measurements/units.md
      - measurements/speed.md
      - measurements/tables.md
      - measurements/papers.md
      - measurements/eligibility.md
      - measurements/market.md
  - Reference:
      - methods.md
      - glossary.md
      - api.md
      - architecture.md
