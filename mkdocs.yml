site_name: policyopt
site_description: Optimal control of epidemics
strict: true
use_directory_urls: false  # so that the pages also open from disk
theme: {name: mkdocs, highlightjs: false}  # which would be fetched from another site
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_source: false, show_root_heading: true, heading_level: 2, members_order: source}
nav:
  - index.md
  - Find an exit strategy: [tutorial.md, recipes.md]
  - Compare trade-offs: [decisions.md, appraisal.md, stochastic.md]
  - Run a search: [search.md]
  - Forecast and advise: [fitting.md, forecasts.md, replanning.md]
  - Bring a model or data: [importing.md, tables.md]
  - Reference: [glossary.md, problem-files.md, commands.md, warnings.md, python.md, api.md, methods.md, figures.md]
  - Bundled models and data: [rogers.md, staged-seir.md, seirq.md, shielding.md, project/data/README.md, project/data/NOTICE.md]
  - For contributors: [architecture.md]
