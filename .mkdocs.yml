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
  - Use:
      - tutorial.md
      - pscz.md
      - survey.md
      - deep-surveys.md
      - files.md
      - models.md
      - distances.md
      - cosmology.md
      - fields.md
      - checks.md
      - clusters.md
      - other-tools.md
      - troubleshooting.md
      - upgrading.md
  - Evidence for it:
      - method.md
      - validation.md
      - performance.md
  - Reference:
      - config.md
      - commands.md
      - api.md
      - architecture.md
      - contributing.md
