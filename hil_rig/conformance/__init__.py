"""Whether a controller keeps to docs/protocol.md: what `hil-rig check-controller` tries."""
