//! One line or network device, and the requests that wait for it.
//!
//! [`line`] is the life of a transaction, [`scheduler`] the order of service, [`slaves`] what is known
//! of each slave, and [`ahead`] what is read before it is asked for. [`engine`] joins them. All are pure:
//! time is an argument. [`driver`] joins the engine to a link and the clock, for [`worker`] and [`master`].
//!
//! A listen-only bus has none of that. [`listening`] runs it, on a [`tapped`] line.

mod ahead;
mod batch;
mod cache;
mod driver;
mod engine;
mod handle;
mod line;
mod listening;
mod master;
mod queues;
mod recent;
mod scheduler;
mod single_writes;
mod slaves;
mod span;
mod tapped;
mod waiter;
mod worker;

#[cfg(test)]
pub mod tests;

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use crate::config::{Priority, Profile};
pub use crate::exchange::Answer;
#[cfg(any(test, fuzzing))]
pub use engine::{Action, Engine};
pub use handle::{Handle, Reply, Ticket};
pub use master::Master;
pub use tapped::survey;
pub use worker::{Death, run};

/// One connection. Its requests run, and are answered, in the order given.
pub type ClientId = u64;

/// A request for a bus. Each gets exactly one [`Answer`].
#[derive(Debug)]
pub struct Job<T> {
    /// Comes back with the answer.
    pub ticket: T,
    pub client: ClientId,
    pub priority: Priority,
    pub address: u8,
    pub request: Bytes,
    pub profile: Arc<Profile>,
    /// `queue_timeout` counts from here.
    pub received: Instant,
    /// The client's own deadline. Nothing extends it.
    pub not_after: Option<Instant>,
}
