//! Runs the real program among fake peers, one of each kind, over ptys and loopback.
//!
//! A test makes a [`Site`], plugs in a [`SimulatedLine`] or a [`Master`] or starts a [`Remote`], starts a
//! [`Gateway`], and asks it through a [`Client`]. Any other command gives a [`Run`].
//!
//! Many tests run at once, and the number of a port or a pty that one lets go may be given to
//! another. So a test must lead the program only to those that it still holds.

pub mod certificates;
mod client;
mod command;
mod frames;
mod gateway;
mod line;
mod master;
mod monitor;
mod remote;
#[path = "../../src/sim/line.rs"]
pub mod sim;
mod site;
mod terminal;

use std::time::{Duration, Instant};

pub use client::{Client, Datagrams, http_get};
pub use command::{Finish, Run, rtugate, run};
pub use frames::*;
pub use gateway::{DISCONNECTS, Gateway, LOSSES, REJECTIONS, UP};
pub use line::SimulatedLine;
pub use master::{Master, PATIENT_MASTER, with_master};
pub use monitor::Monitor;
pub use remote::{Asked, Habits, Remote, Step, UNRESOLVABLE, prompt};
pub use sim::{Burst, Options};
pub use site::{PATIENT, Site};
pub use terminal::Terminal;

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
