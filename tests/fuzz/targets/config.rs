#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    dalp_gateway_fuzz::checks::config::check(input);
});
