site_name: fpcg-ml
site_description: An experiment platform for fetal heart monitoring
copyright: Research software, not a medical device.
strict: true
use_directory_urls: false  # so that the built site also opens from disk
hooks: [docs/_site/hooks.py]
exclude_docs: _site/
not_in_nav: source/
watch: [README.md, CONTRIBUTING.md, fpcg_ml]

validation:
  anchors: warn
  absolute_links: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # the theme would fetch them from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: indigo}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: indigo}
extra_css: [styles/site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            extensions: [docs/_site/examples.py]
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true

# A page that is not listed joins the section that has other pages of its folder, or else Guides.
nav:
  - Start:
      - Overview: index.md
      - quickstart.md
      - Tutorial: tutorial.md
      - glossary.md
  - Guides:
      - recordings.md
      - sensors.md
      - analyze.md
      - ctg.md
      - labelling.md
      - simulator.md
      - your-model.md
      - training.md
      - sweeps.md
      - tracking.md
      - comparing.md
  - How to:
      - how-to/data-set.md
      - how-to/metric.md
  - Serving:
      - bundle.md
      - daemon.md
      - protocol.md
  - Methods:
      - methods/cancellers.md
      - methods/beats.md
      - methods/checks.md
      - methods/ecg.md
  - Model cards:
      - models/beat_detector.md
  - Results:
      - results.md
      - papers.md
      - performance.md
      - bibliography.md
  - Python:
      - python.md
      - API reference: []
  - Development:
      - architecture.md
      - contributing.md
