# The site. `mkdocs build -f .mkdocs.yml` writes it to .site/, and fails on a broken link.
site_name: lsr-torch
site_dir: .site
use_directory_urls: false  # So that the pages also work when they are opened as files.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]
extra_css: [site.css]
watch: [README.md, lsr_torch]

theme:
  name: material
  font: false  # The site fetches nothing from other sites.
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that GitHub makes, so that one link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_", "!^(forward|leaf_indices|seed_centroids|sums|refine|project)$"]

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/comparison-table.md
      - tutorials/own-pictures.md
      - tutorials/own-camera.md
  - How-to guides:
      - how-to/installing.md
      - how-to/images.md
      - how-to/video.md
      - how-to/shader.md
      - how-to/training.md
      - how-to/datasets.md
      - how-to/layer.md
      - how-to/export.md
      - how-to/cuda.md
      - how-to/development.md
  - Explanation:
      - explanation/cascade.md
      - explanation/fitting.md
      - explanation/chroma.md
      - explanation/auto.md
      - explanation/kernels.md
      - explanation/paper.md
  - Reference:
      - reference/models.md
      - reference/commands.md
      - reference/api.md
      - reference/config.md
      - reference/evaluation.md
      - reference/speed.md
      - reference/info.md
      - reference/rendering.md
      - reference/metadata.md
      - reference/model-files.md
      - reference/glossary.md
