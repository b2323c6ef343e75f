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
nav:
  - index.md
  - Start: [installing.md, estimands.md, idea.md, glossary.md, migrating.md]
  - Tutorials: [nhefs.md, 401k.md, experiments.md, ab-test.md, slopes.md, ratios.md, instruments.md, discontinuity.md, mediation.md, surveys.md, panels.md, difference-in-differences.md, survival.md, delayed-entry.md, strategies.md, target-trial.md]
  - How-to: [inputs.md, monitoring.md, covariates.md, small-samples.md, gaps.md, learners.md, default-learners.md, workflows.md, individual-effects.md, who-benefits.md, policies.md, continuous.md, calculus.md, diagnostics.md, report.md, tables.md, scale.md, extending.md]
  - Reference: [api.md, limits.md, architecture.md, contributing.md]
  - Evidence: [benchmarks.md, accuracy.md, accuracy-by-design.md, beside-doubleml.md, false-alarms.md, speed.md]
