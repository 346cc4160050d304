site_name: nonsep
site_dir: .site
strict: true
theme:
  name: readthedocs
nav:
  - Tutorial: tutorial.md
  - Choosing a model: index.md
  - Formulas and data: formulas.md
  - Additive models: gam.md
  - Control functions: control-functions.md
  - Marginal treatment effects: mte.md
  - Bounds: bounds.md
  - The extended Roy model: roy.md
  - Binary and count outcomes: families.md
  - Sample selection: sample-selection.md
  - Linear IV: iv.md
  - Checking the assumptions: checks.md
  - Repairing a fit: repair.md
  - Fixed effects and clusters: panels.md
  - Examiner designs: examiners.md
  - Inference: inference.md
  - Tables and plots: tables.md
  - Replications of two papers: replications.md
  - From Stata, mgcv or statsmodels: migrating.md
  - Large data and Dask: dask.md
  - Thresholds on size: thresholds.md
  - Upgrading: upgrading.md
  - Validation and speed: validation.md
  - Mathematics:
      - Penalized splines: math/splines.md
      - Standard errors: math/inference.md
      - Control functions: math/control-functions.md
      - Families: math/families.md
      - Choice models: math/choice.md
      - Marginal treatment effects: math/mte.md
      - Bounds: math/bounds.md
      - The extended Roy model: math/roy.md
      - Linear IV: math/iv.md
      - Checks: math/checks.md
      - Fixed effects and leave-out instruments: math/panels.md
  - Architecture: architecture.md
  - Contributing: contributing.md
  - API reference: api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
