#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    dalp_gateway_fuzz::checks::facts::check(input);
});
