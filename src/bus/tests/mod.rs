//! The real engine in virtual time: scripted cases, and a seeded simulation of everything at once.

mod faults;
mod offline;
mod receivers;
mod script;
mod sharing;
mod simulation;
mod slaves;
mod timing;
mod world;

use std::time::Duration;

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}
