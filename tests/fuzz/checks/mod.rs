//! What must hold for any input to each parser. The fuzz targets and the property tests share these.
//! Each `check` panics at a fault, and returns whether the parser accepted the input.

pub mod config;
pub mod cookies;
pub mod facts;
pub mod paths;
pub mod wallet_body;
