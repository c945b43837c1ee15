site_name: catehal
site_description: Conditional average treatment effects, with confidence intervals
strict: true
use_directory_urls: false  # so that the site can be read from a folder, with no server
exclude_docs: |
  theme/*.py
  __pycache__/
hooks: [docs/theme/hooks.py]
watch: [README.md, catehal]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts need a network
  icon:
    logo: material/chart-bell-curve-cumulative
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [theme/style.css]
extra:
  polyfills: [search/from_disk.js]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 4}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"/.]+'
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            extensions: ["docs/theme/docstrings.py"]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - By kind of study:
      - how-to/binary-trial.md
      - how-to/multicentre.md
      - how-to/matched-trial.md
      - how-to/stepped-wedge.md
      - how-to/crossover.md
      - how-to/observational.md
      - how-to/survey.md
      - how-to/several-arms.md
      - how-to/dose.md
      - how-to/drop-out.md
      - how-to/survival.md
      - how-to/instrument.md
      - how-to/panel.md
      - how-to/transport.md
      - how-to/whom-to-treat.md
      - how-to/large-data.md
  - In any study:
      - data.md
      - how-to/report.md
      - how-to/imputation.md
      - command-line.md
      - how-to/own-learners.md
      - how-to/risks-and-rates.md
      - how-to/simulation.md
      - coming-from.md
  - Method:
      - intervals.md
      - method.md
  - Evidence:
      - evidence.md
      - paper.md
      - performance.md
  - Reference:
      - reference.md
      - reference/checks.md
      - reference/data-files.md
      - saved-models.md
  - Project:
      - upgrading.md
      - citing.md
      - contributing.md
