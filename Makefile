.PHONY: demo test lint

# A complete local deployment. The dev profile builds in a fraction of the time.
demo:
	@tests/setup.sh build
	cargo run --locked -- demo

test: lint
	cargo test --locked
	cd tests/clients && npm test

lint:
	@tests/setup.sh test
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	cd tests/clients && npm run lint
