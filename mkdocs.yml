site_name: xcascade
strict: true
use_directory_urls: false  # so that the site opens from disk
exclude_docs: tools/
hooks: [docs/tools/commands.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # no request to a font server
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [tables.css]

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]

nav:
  - Home: index.md
  - Start:
      - install.md
      - design.md
  - How to:
      - gauge.md
      - screening.md
      - hourly-or-daily.md
      - radar.md
      - validation.md
      - bias-adjustment.md
      - future-days.md
      - change.md
      - ensembles.md
      - regions.md
      - long-runs.md
      - swmm.md
      - maps.md
      - coherence.md
      - ufuncs.md
  - Understand:
      - cascade.md
      - generators.md
      - uncertainty.md
      - limits.md
      - glossary.md
      - bibliography.md
  - Reference:
      - api.md
      - command-line.md
      - reading.md
      - arrays.md
      - output.md
      - extremes.md
      - design-tables.md
      - accuracy.md
      - performance.md
      - Generators:
          - adaptive.md
          - central-europe.md
          - classes.md
          - intensity.md
          - events.md
          - resampling.md
          - synthetic.md
      - credits.md
      - architecture.md
