//! The real engine in virtual time: scripted cases, and a seeded simulation of everything at once.

mod ahead;
mod connection;
mod cures;
mod faults;
mod healing;
mod host;
mod lossy;
mod network;
mod offline;
mod quirks;
mod receivers;
pub mod records;
mod script;
mod sharing;
mod simulation;
mod slaves;
mod slow;
mod timing;
mod waiting;
mod world;

use std::time::Duration;

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}
