# `make docs` builds the site. It loads nothing from the internet, so there is no web font and no repo_url.
site_name: dkmeans
site_description: Deterministic k-means for data larger than memory, on Dask
dev_addr: 127.0.0.1:8000
exclude_docs: "*.py"

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]

extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search:
      # Also at dots and brackets, so that "write_labels" finds "km.write_labels(data)".
      separator: '[\s\-,:=()\[\]"/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guides:
      - guides/first-steps.md
      - guides/choose-a-method.md
      - guides/choose-k.md
      - guides/segments.md
      - guides/fields.md
      - guides/read-your-data.md
      - guides/write-results.md
      - guides/larger-than-memory.md
      - guides/data-on-s3.md
      - guides/run-on-a-cluster.md
      - guides/resume-a-fit.md
      - guides/keep-a-model-up-to-date.md
      - guides/balanced-clusters.md
      - guides/many-centres.md
      - guides/sparse-rows.md
      - guides/pictures.md
      - guides/from-scikit-learn.md
  - Reference:
      - reference/api.md
      - reference/estimators.md
      - reference/preparation.md
      - reference/names.md
      - reference/command-line.md
      - reference/inputs.md
      - reference/paths.md
      - reference/outputs.md
      - reference/formats.md
      - reference/checkpoints.md
      - reference/memory.md
      - promise.md
      - reference/performance.md
      - reference/reproduction.md
  - Internals:
      - internals/architecture.md
      - internals/algorithms.md
      - internals/threads.md
      - internals/cluster-engine.md
      - internals/stores.md
      - internals/rounding-bound.md
      - internals/contributing.md
