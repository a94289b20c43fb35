site_name: xmcjax
site_description: Smoothing for any state space model that can be simulated, in JAX
strict: true
use_directory_urls: false  # so that the built site opens from a folder too
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/api.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy]
extra_css: [style.css]

markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # "a, b: ..." describes two; a test checks the names
            extensions: [docs/shared_entries.py]
            heading_level: 3
            show_bases: false
            show_labels: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Start here:
      - index.md
      - start/epidemic.md
      - start/towns.md
      - start/chaos.md
      - start/nowcast.md
      - start/study.md
      - start/model.md
      - start/choosing.md
  - How to:
      - how-to/smooth.md
      - how-to/check.md
      - how-to/estimate.md
      - how-to/likelihoods.md
      - how-to/bayes.md
      - how-to/units.md
      - how-to/forecast.md
      - how-to/weekly.md
      - how-to/filter.md
      - how-to/compare.md
      - how-to/simulators.md
      - how-to/reuse.md
      - how-to/estimators.md
      - how-to/methods.md
      - how-to/scale.md
      - how-to/files.md
      - how-to/plots.md
      - By the kind of model:
          - how-to/linear.md
          - how-to/signals.md
          - how-to/nonlinear.md
          - how-to/continuous.md
          - how-to/blocks.md
          - how-to/dimensions.md
          - how-to/panels.md
          - how-to/regimes.md
  - Reference:
      - reference/index.md
      - The API:  # docs/api.py makes these
          - reference/api/models.md
          - reference/api/paths.md
          - reference/api/xmc-fits.md
          - reference/api/moments.md
          - reference/api/parameters.md
          - reference/api/the-rest.md
          - reference/api/results.md
      - reference/xmc.md
      - reference/departures.md
      - reference/precision.md
      - reference/format.md
      - reference/data.md
      - reference/architecture.md
      - reference/bibliography.md
  - Measurements:
      - measurements/index.md
      - measurements/smoothing.md
      - measurements/papers.md
      - measurements/predictors.md
      - measurements/simulators.md
      - measurements/likelihoods.md
      - measurements/mcmc.md
      - measurements/classical.md
      - measurements/units.md
      - measurements/fields.md
      - measurements/weekly.md
      - measurements/nowcast.md
      - measurements/scale.md
      - measurements/accelerator.md
      - measurements/alternatives.md
