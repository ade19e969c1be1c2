site_name: jaxcav
theme: readthedocs
strict: true
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false }
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Guide:
      - conventions.md
      - diagnostics.md
      - correlations.md
      - transitions.md
      - scans.md
      - graphs.md
      - lattices.md
      - interactions.md
      - models.md
      - atoms.md
      - derivatives.md
      - files.md
      - devices.md
  - Methods:
      - population.md
      - bath.md
      - static.md
      - bdmft.md
      - exact.md
      - slips.md
  - Reference:
      - validation.md
      - performance.md
      - api.md
      - architecture.md
