site_name: bayesrsd
docs_dir: docs
site_dir: site
theme:
  name: readthedocs
hooks:
  - docs/typeset.py
extra_css:
  - manual.css
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - index.md
  - Start:
      - tutorial.md
      - examples.md
  - Fit your data:
      - survey.md
      - deep-surveys.md
      - files.md
      - models.md
      - troubleshooting.md
  - Go further:
      - distances.md
      - fields.md
      - checks.md
      - cosmology.md
      - clusters.md
      - other-tools.md
  - Judge it:
      - method.md
      - validation.md
      - performance.md
  - Look up:
      - config.md
      - commands.md
      - api.md
      - upgrading.md
      - architecture.md
