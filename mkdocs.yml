site_name: mtg
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would load from another site
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - Guides:
      - Tables: guides/tables.md
      - Long tables and dates: guides/long-tables.md
      - Texts: guides/texts.md
      - Images: guides/images.md
      - Masks and maps: guides/masks.md
      - Comparing: guides/comparing.md
      - Accuracy and cost: guides/accuracy.md
      - Deploying: guides/deploying.md
      - scikit-learn: guides/scikit-learn.md
      - Your own module: guides/own-module.md
      - Your own networks: guides/own-networks.md
      - Many GPUs: guides/many-gpus.md
      - Trackers: guides/trackers.md
      - Troubleshooting: guides/troubleshooting.md
      - The CelebA benchmark: guides/celeba.md
      - Many objectives: guides/many-objectives.md
  - Reference:
      - data.md
      - own-examples.md
      - text.md
      - vision.md
      - dense.md
      - cost.md
      - groupings.md
      - deploy.md
      - scaling.md
      - formats.md
      - python.md
      - api.md
  - Background:
      - method.md
      - results.md
      - speed.md
      - few-for-many.md
      - architecture.md
