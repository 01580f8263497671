//! A Modbus gateway daemon. The crate's only interface is its command line, [`main`].
//!
//! `docs/architecture.md` shows how the modules fit together.

mod bus;
mod cli;
mod config;
mod exchange;
mod http;
mod link;
mod listener;
mod overhear;
mod pairing;
mod protocol;
mod route;
mod service;
mod sim;
mod status;
mod sync;
mod telemetry;

#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(all(test, not(fuzzing)))]
mod fuzzing;
#[cfg(test)]
mod testing;

pub use cli::main;
