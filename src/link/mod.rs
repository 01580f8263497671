//! Bytes to and from a device, and waiting for them precisely.
//!
//! A new kind of link is a [`Link`], a variant of [`config::Link`], and a line in [`System`].
//! `docs/architecture.md` says what else to check.

pub mod serial;
mod sys;
mod tap;
mod task_timer;
pub mod tcp;
mod wait;

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::config;
use crate::exchange::BusEvent;
use crate::protocol::timing::Speed;
pub use tap::Tap;
pub use task_timer::TaskTimer;
pub use wait::{Timer, Waker, Watch};

/// What a link tells its bus.
#[derive(Clone, Debug, PartialEq)]
pub enum News {
    /// Frames may be sent.
    Opened,
    /// It is not open, but is expected to be soon. Requests should wait.
    Opening,
    /// It cannot be opened for now. Requests should fail.
    Lost,
    /// For the log, the metrics and the status page.
    Event(BusEvent),
}

/// What a bus tells its link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Feedback {
    /// The bytes were a valid reply to the last request.
    Reply,
    /// They were damaged or noise, or none came.
    Trouble,
}

/// A frame to be sent.
#[derive(Debug, PartialEq)]
pub struct Outgoing {
    pub bytes: Bytes,
    pub speed: Speed,
    /// If it has not reached the device by then, it never must.
    pub timeout: Duration,
}

/// A way to a bus's devices, which opens itself and keeps trying. It is closed at first.
pub trait Link {
    /// Does all that is due at `now`, and returns how many bytes it has received into `buffer`.
    /// `wanted` says that a request is waiting.
    fn poll(
        &mut self,
        now: Instant,
        wanted: bool,
        buffer: &mut [u8],
        news: &mut Vec<News>,
    ) -> usize;

    /// Sends `frame` at most once, and returns when its last bit is or will be gone. `None` means
    /// that its speed is refused, and nothing was sent. A link that blocks meanwhile calls `alive`.
    fn send(
        &mut self,
        frame: &Outgoing,
        now: Instant,
        alive: &dyn Fn(),
        news: &mut Vec<News>,
    ) -> Option<Instant>;

    /// Closes it, since it seems to be stuck, and opens it again.
    fn reopen(&mut self, news: &mut Vec<News>);

    fn hear(&mut self, feedback: Feedback, now: Instant, news: &mut Vec<News>);

    /// When [`Self::poll`] is due at the latest.
    fn deadline(&self, wanted: bool) -> Option<Instant>;

    /// What makes [`Self::poll`] due before that.
    fn watch(&self) -> Option<Watch<'_>>;
}

/// A clock, and links.
pub trait Host {
    fn now(&self) -> Instant;
    fn link(&self, config: &config::Link) -> Box<dyn Link>;
}

/// The real ones.
pub struct System;

impl Host for System {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn link(&self, config: &config::Link) -> Box<dyn Link> {
        match config {
            config::Link::Serial(port) => {
                Box::new(serial::SerialLink::new(port.clone(), self.now()))
            }
            config::Link::Network(network) => {
                let sockets = tcp::SystemSockets::new(network.clone(), tcp::resolve, self.now());
                Box::new(tcp::TcpLink::new(network.clone(), sockets))
            }
        }
    }
}
