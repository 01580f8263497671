//! Bytes to and from a line, and waiting for them precisely.

pub mod serial;
mod wait;

pub use wait::{Timer, Waker};
