site_name: d3roc
theme: readthedocs
nav:
  - index.md
  - A worked example: process.md
  - One command: command.md
  - ROS 2: ros.md
  - Logs: logs.md
  - Sensors: sensors.md
  - System identification: identification.md
  - Learning missing terms: learning.md
  - Noise: noise.md
  - KL bound: kl-bound.md
  - Choosing the robustness: tuning.md
  - Control: control.md
  - Constraints: constraints.md
  - Chance constraints: margins.md
  - Paths and obstacles: paths.md
  - Evaluation: evaluation.md
  - Real time: real-time.md
  - C++: cpp.md
  - Method: method.md
  - Studies: studies.md
  - Benchmarks: benchmarks.md
  - File formats: file-formats.md
  - Building: building.md
  - Upgrading: upgrading.md
  - Contributing: contributing.md
  - API reference: api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            allow_inspection: false
            merge_init_into_class: true
            show_source: false
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
