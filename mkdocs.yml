site_name: dwellctl
site_description: A controller that spends a radar's pulses where the targets are
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [scripts/references.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [protos, controller, .]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options: {warnings: false}
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Overview: index.md
  - tutorials/first-run.md
  - explanation/geometries.md
  - Image:
      - tutorials/image-a-scene.md
      - explanation/imaging.md
      - explanation/method.md
      - explanation/paper.md
  - Search:
      - tutorials/connect-your-radar.md
      - explanation/search.md
      - explanation/doppler.md
  - Track:
      - tutorials/track-targets.md
      - explanation/tracking.md
  - How-tos:
      - how-to/check-a-sensor.md
      - how-to/gnu-radio.md
      - how-to/watch-a-run.md
      - how-to/stop-and-resume.md
      - how-to/settings-file.md
      - how-to/coastline-prior.md
      - how-to/integration-tests.md
      - how-to/own-policy.md
      - how-to/deploy.md
      - how-to/studies.md
  - What to trust:
      - explanation/error-bars.md
      - explanation/real-recordings.md
      - explanation/faults.md
      - explanation/performance.md
      - explanation/architecture.md
  - Reference:
      - reference/glossary.md
      - reference/commands.md
      - reference/python.md
      - reference/protocol.md
      - reference/outputs.md
      - reference/policies.md
      - reference/files.md
      - reference/simulator.md
      - reference/search-scenario.md
      - reference/sensor-api.md
      - reference/controller-api.md
      - reference/run-file.md
