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
  - Your data: [tables.md, long-tables.md, texts.md, images.md, masks.md]
  - Your code: [own-module.md, extending.md, scikit-learn.md]
  - Decide and ship: [groupings.md, comparing.md, accuracy.md, deploying.md, many-gpus.md, troubleshooting.md]
  - Look up: [config.md, api.md, limits.md, compatibility.md]
  - Go deeper: [method.md, results.md, celeba.md, many-objectives.md, architecture.md]
