site_name: megpode_ppl
theme: readthedocs
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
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
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: false
            heading_level: 3
            filters: ["!^_"]
            docstring_options: {warnings: false}
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/1-table-to-forecasts.md
      - tutorials/2-what-the-equations-miss.md
      - tutorials/3-population-and-local-variance.md
      - tutorials/4-checking-with-mcmc.md
      - tutorials/5-dosing-a-new-patient.md
      - tutorials/6-comparing-groups.md
      - tutorials/7-from-a-base-model-to-a-dose.md
  - Guide:
      - data.md
      - no-equations.md
      - models.md
      - primitives.md
      - outcomes.md
      - discovery.md
      - predictions.md
      - questions.md
      - analysis.md
      - diagnostics.md
      - mcmc.md
      - from-nonmem.md
  - Reference:
      - api.md
      - reference.md
      - command-line.md
      - limits.md
      - file-format.md
      - CHANGELOG.md
  - Background:
      - method.md
      - benchmarks.md
      - paper-benchmark.md
      - scaling.md
      - architecture.md
