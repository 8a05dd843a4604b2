# Zensical reads this file. Build the site with `python docs/make_site.py`.
site_name: wienerwalk
docs_dir: build/pages

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - trust.md
  - Use:
      - models.md
      - memory.md
      - contracts.md
      - choices.md
      - functions.md
      - scenarios.md
      - hedging.md
      - greeks.md
      - note-greeks.md
      - live-trades.md
      - prepared.md
      - stopping.md
      - backward.md
      - many-assets.md
      - quantlib.md
      - embedding.md
  - Understand:
      - method.md
      - sampling.md
      - continuous-time.md
      - performance.md
  - Reference:
      - api.md
      - contributing.md
