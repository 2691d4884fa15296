site_name: jbhc
site_description: Blind beam-hardening correction for X-ray CT, differentiable, in JAX
use_directory_urls: false # so that the built pages also open from a folder
exclude_docs: /hooks/
watch: [README.md, jbhc]

nav:
  - Home: index.md
  - What beam hardening is: beam-hardening.md
  - Correct a scan:
      - first-scan.md
      - report.md
      - troubleshooting.md
      - measuring.md
      - batch.md
      - volumes.md
      - calibration.md
  - Try an idea:
      - python.md
      - first-term.md
      - recipes.md
      - own-methods.md
      - bench.md
  - Look it up:
      - correcting.md
      - methods.md
      - formats.md
      - geometry.md
      - models.md
      - terms.md
      - splitting.md
  - Gallery: gallery.md
  - Evidence:
      - studies.md
      - papers.md
      - benchmarks.md
      - comparison.md
  - Reference:
      - api.md
      - jbhc: api/jbhc.md
      - The built-in methods: api/built-in-methods.md
      - jbhc.io: api/io.md
      - jbhc.prepare: api/prepare.md
      - jbhc.physics: api/physics.md
      - jbhc.models: api/models.md
      - jbhc.objective: api/objective.md
      - jbhc.solvers: api/solvers.md
      - jbhc.methods: api/methods.md
      - jbhc.metrics: api/metrics.md
      - jbhc.report: api/report.md
      - jbhc.bench: api/bench.md
      - command.md
  - Releases: releases.md
  - Contributing: contributing.md

theme:
  name: material
  font: false # the site loads nothing from other hosts
  palette:
    primary: blue grey
    accent: indigo
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight, toc.follow]
extra_css: [theme/manual.css]

markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/hooks/pages.py]

plugins:
  - search
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_options:
              warnings: false # types come from the signatures, and one entry may describe several arguments
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_labels: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
