site_name: bicens
site_description: Estimators for censored pairs
strict: true
# Pages then link to files, so the built site can be opened without a server.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
extra_css:
  - style.css

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  font: false
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

nav:
  - Start:
      - Choosing an estimator: index.md
      - From R and Stata: migrating.md
      - The command line: commands.md
      - Glossary: glossary.md
  - Data:
      - Reading data: input.md
      - Describing times: times.md
      - Formulas: formulas.md
      - Clusters and surveys: designs.md
  - Estimators:
      - Joint distribution (npmle): npmle.md
      - Intervals: intervals.md
      - Right-censored pairs (dabrowska): dabrowska.md
      - Competing risks: incidence.md
      - Comparing groups: comparing.md
      - Regression on one time (icreg): icreg.md
      - Regression on pairs (copula): copula.md
      - Scanning many columns: scans.md
      - Paired durations (gmoph): gmoph.md
      - Two samples (gmm): gmm.md
      - One censored sample (tobit): tobit.md
  - Results:
      - After a regression: diagnostics.md
      - Tables for a paper: tables.md
      - Batches: batches.md
      - Storing fits: storing.md
  - Mathematics:
      - npmle: methods/npmle.md
      - Intervals: methods/intervals.md
      - gmoph: methods/gmoph.md
      - gmm: methods/gmm.md
      - Clusters and surveys: methods/designs.md
  - Worked studies:
      - Ages at first marriage: studies/marriage.md
      - Two eyes, a treatment effect: studies/eyes.md
      - Two eyes, a common shock: studies/retinopathy.md
      - Top-coded wages: studies/wages.md
      - Cohorts across censuses: studies/cohorts.md
  - Validation:
      - npmle: validation/npmle.md
      - Speed of npmle: validation/speed.md
      - dabrowska: validation/dabrowska.md
      - Competing risks: validation/incidence.md
      - Tests of groups: validation/comparing.md
      - icreg and copula: validation/regression.md
      - Awkward designs: validation/awkward.md
      - gmoph: validation/gmoph.md
      - gmm and tobit: validation/gmm.md
      - Clusters and surveys: validation/designs.md
      - Batches: validation/batches.md
  - Look-up:
      - Reference: reference.md
      - Limits: limits.md
      - Architecture: architecture.md
      - Editing the manual: editing.md

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.arithmatex:
      generic: true
  - docs.extensions:MathML
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            extensions:
              - docs/extensions.py:Examples
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_overloads: false
            show_root_heading: true
            show_source: false
