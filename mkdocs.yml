site_name: kerr-readout
# Plain file names, so that the site also opens from disk.
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false        # it would load from the internet
extra_css: [site.css]

nav:
  - Start: index.md
  - Guides:
      - python.md
      - your-own-data.md
      - chips.md
      - design.md
      - pulse.md
      - hardware.md
  - Method:
      - method.md
      - paper.md
      - performance.md
  - Reference:
      - commands.md
      - api.md
      - development.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [scripts/api_defaults.py]
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
