//! How long the seeded tests run, and with which seed. `make soak` sets both.

use rand::SeedableRng;
use rand::rngs::StdRng;

#[derive(Clone, Copy)]
pub struct Scale {
    pub seed: u64,
    long: bool,
}

impl Scale {
    pub fn from_environment() -> Self {
        let seed = std::env::var("SOAK_SEED").map_or(1, |seed| seed.parse().expect("SOAK_SEED is a whole number"));
        Self { seed, long: std::env::var("SOAK").is_ok_and(|form| form == "long") }
    }

    pub fn pick<T>(self, short: T, long: T) -> T {
        if self.long { long } else { short }
    }

    pub fn random(self) -> StdRng {
        println!("SOAK_SEED={}", self.seed);
        StdRng::seed_from_u64(self.seed)
    }
}
