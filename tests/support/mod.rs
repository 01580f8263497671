//! Runs the real binary on simulated lines, and talks to it over loopback.
#![allow(dead_code, unused_imports, reason = "each test file uses a part")]

mod client;
mod frames;
#[path = "../../src/sim/line.rs"]
pub mod line;
mod master;
mod site;

use std::time::{Duration, Instant};

pub use client::{Client, http_get};
pub use frames::*;
pub use master::Master;
pub use site::{Gateway, Site, rtugate};

/// Long enough for anything, on a busy machine too.
pub const PATIENCE: Duration = Duration::from_secs(20);

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let limit = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < limit, "gave up waiting until {what}");
        std::thread::sleep(ms(10));
    }
}
