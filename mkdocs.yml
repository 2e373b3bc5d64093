site_name: fcdr-jax
site_dir: out/site
strict: true
use_directory_urls: false # so that the site opens from disk

theme:
  name: readthedocs
  navigation_depth: 3

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]

nav:
  - Start: index.md
  - Lessons: [lessons/first.md, lessons/sweeps.md, lessons/inverse.md, lessons/training.md]
  - Basics: [interface.md, accuracy.md, results.md]
  - Other problems: [gallery.md, domains.md, operators.md, memory.md, arrays.md, grids.md]
  - Tasks:
      [quantities.md, resuming.md, sweeps.md, fitting.md, tracers.md, experiments.md, data.md, command.md]
  - reference.md
  - How it works: [mathematics.md, paper.md, benchmark.md, formats.md, structure.md]
