site_name: torch_reuse
site_description: Exact, tuning-free linear probes and GLMs in few passes over the data
site_dir: build/site
use_directory_urls: false # so that the site can be read from disk
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            show_root_heading: true
            show_source: false
            show_bases: false
            extensions: [scripts/api_pages.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list

nav:
  - Start: index.md
  - Tutorials:
      - tutorials/probe-sweep.md
      - tutorials/glm.md
  - Guides:
      - guides/training-loops.md
      - guides/models.md
      - guides/data.md
      - guides/glm.md
      - guides/penalties.md
      - guides/many-fits.md
      - guides/estimators.md
      - guides/inference.md
      - guides/monitoring.md
      - guides/devices.md
      - guides/distributed.md
  - Reference:
      - reference/index.md
      - reference/optimizer.md
      - reference/path.md
      - reference/data.md
      - reference/losses.md
      - reference/estimators.md
      - reference/framework.md
      - reference/applications.md
  - How it works:
      - how-it-works/method.md
      - how-it-works/solvers.md
      - how-it-works/metric.md
      - how-it-works/stopping.md
  - Benchmarks:
      - benchmarks/index.md
  - The paper:
      - paper/index.md
      - paper/mdp.md
      - paper/games.md
      - paper/eigen.md
  - Contributing:
      - contributing/architecture.md
      - contributing/testing.md
  - glossary.md

not_in_nav: benchmarks/results/
