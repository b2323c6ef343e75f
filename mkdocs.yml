site_name: skeif
site_description: scikit-learn estimators built on efficient influence functions
theme: readthedocs
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Constructors and the text of shared parameters exist only at run time.
            force_inspection: true
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
nav:
  - index.md
  - Start: [estimands.md, idea.md, nhefs.md, 401k.md, ab-test.md]
  - Use: [inputs.md, covariates.md, panels.md, difference-in-differences.md, workflows.md, scale.md, learners.md, who-benefits.md, continuous.md, survival.md, strategies.md, calculus.md, diagnostics.md, migrating.md, limits.md]
  - Evidence: [default-learners.md, accuracy.md, speed.md]
  - Reference: [report.md, api.md, extending.md, architecture.md, contributing.md]
