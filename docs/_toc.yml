root: index
subtrees:
  - caption: Start
    entries:
      - file: choosing
      - file: gallery
        entries:
          - glob: examples/[1-9]_*
          - glob: examples/[1-9][0-9]_*
      - file: upgrading
  - caption: How to
    entries:
      - file: drop_in
      - file: scenes
      - file: traces
      - file: arrays
      - file: statistics
      - file: radio_maps
      - file: bands
      - file: exporting
      - file: surfaces
      - file: datasets
      - file: studies
      - file: deepmimo
  - caption: How it works
    entries:
      - file: method
      - file: tracing
      - file: diffraction
      - file: edges
      - file: walls
      - file: meshes
      - file: bodies
      - file: performance
      - file: replication
      - file: contributing
  - caption: Reference
    entries:
      - file: api
        entries:
          - glob: names/*
      - file: commands
      - file: conventions
      - file: formats
      - file: limits
