#!/usr/bin/env bash
# Fuzzes each parser for FUZZ_SECONDS. Arguments go to `cargo fuzz run`, for example --dev.
# The parsers hold no unsafe code, so they need no sanitizer, and stable Rust will do.
set -euo pipefail
cd "$(dirname "$0")/../.."

if ! cargo fuzz --version >/dev/null 2>&1; then
  echo "Installing with cargo: cargo-fuzz"
  cargo install --locked cargo-fuzz
fi
cp tests/fuzz/manifest.toml tests/fuzz/Cargo.toml
cp Cargo.lock tests/fuzz/
mkdir -p tests/fuzz/corpus/config
cp gateway.toml tests/fuzz/corpus/config/

for target in paths cookies wallet_body facts config; do
  cargo fuzz run --fuzz-dir tests/fuzz --sanitizer none "$@" "$target" -- \
    -dict="tests/fuzz/words/$target.dict" -max_total_time="${FUZZ_SECONDS:-60}" -timeout=10
done
