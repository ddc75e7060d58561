#!/bin/sh
# Stands in for rustdoc under `cargo doc`. Were RUSTC_BOOTSTRAP given to cargo itself, the build
# scripts that watch it would run again, and no dependency could be shared with clippy.
# Private items include the types that have no public path, but that a public signature mentions.
RUSTC_BOOTSTRAP=1 exec rustdoc "$@" -Z unstable-options --output-format json \
    --document-hidden-items --document-private-items --cap-lints allow
