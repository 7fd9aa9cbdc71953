site_name: dgjax
strict: true
theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_bases: false
nav:
  - index.md
  - Using it:
      - tutorial.md
      - choosing-a-method.md
      - compiling.md
      - problems-and-constraints.md
      - constraints.md
      - fitting.md
      - error-bars.md
      - noise.md
      - python-objectives.md
      - parallel.md
      - sweeps.md
      - checkpoints.md
      - warm-starts.md
      - results.md
      - command-line.md
      - other-libraries.md
      - writing-a-hybrid.md
      - examples.md
  - How it works:
      - method.md
      - architecture.md
  - Evidence:
      - benchmarks.md
      - benchmarks/quality.md
      - benchmarks/noise.md
      - benchmarks/constraints.md
      - benchmarks/fitting.md
      - benchmarks/parallel.md
      - benchmarks/parts.md
      - benchmarks/speed.md
      - reproduction.md
      - test-problems.md
  - api.md
  - glossary.md
  - bibliography.md
