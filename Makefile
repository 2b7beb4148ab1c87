.PHONY: demo test lint soak fuzz bench deb

# A complete local deployment. The dev profile builds in a fraction of the time.
demo:
	@tests/setup.sh build
	cargo run --locked -- demo

test: lint
	cargo test --locked
	cd tests/clients && npm test

# The long form of the seeded tests, against the release build. See docs/testing.md.
soak:
	@tests/setup.sh test
	cargo build --locked --release
	SOAK=long SOAK_BINARY=$(CURDIR)/target/release/dalp-gateway \
	  cargo test --locked --test gateway -- --nocapture --test-threads 1 soak:: model:: parsers::
	cd tests/clients && SOAK=long DALP_GATEWAY=$(CURDIR)/target/release/dalp-gateway node --test power-model.test.js

# See docs/performance.md. ONLY="throughput latency" runs just those comparisons.
bench: export DALP_GATEWAY = $(CURDIR)/target/release/dalp-gateway
bench:
	@tests/setup.sh bench
	cargo build --locked --release
	cargo build --locked --release --features bench --example bench-tools
	node benches/compare.js $(ONLY)
ifndef ONLY
	node benches/cluster.js
	node benches/import.js
	node benches/scim.js
	node benches/activity.js
	node benches/activity.js
	cargo bench --locked --features bench --bench gate
endif

fuzz:
	@tests/setup.sh build
	tests/fuzz/run.sh

lint:
	@tests/setup.sh test
	cargo fmt --check
	rustfmt --check --edition 2024 tests/fuzz/lib.rs tests/fuzz/targets/*.rs
	cargo clippy --locked --all-targets --all-features -- -D warnings
	cd tests/clients && npm run lint

# BINARY=path packages a binary that is already built.
DEB_FOLDER ?= target/debian
deb:
	@tests/setup.sh deb
	$(if $(BINARY),,cargo build --locked --release)
	@systemd/deb/build.sh "$(or $(BINARY),target/release/dalp-gateway)" "$(DEB_FOLDER)"
