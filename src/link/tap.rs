//! A link with no way to send.

use std::time::Instant;

use super::{Feedback, Host, Link, News, Watch};
use crate::config;

/// It keeps its link to itself, and passes on only what receives. A port that is open has its
/// transceiver at receiving, and only sending would switch that.
pub struct Tap(Box<dyn Link>);

impl Tap {
    /// It opens in [`Self::poll`].
    pub fn new(host: &impl Host, config: &config::Link) -> Self {
        Self(host.link(config))
    }

    /// As [`Link::poll`].
    pub fn poll(&mut self, now: Instant, buffer: &mut [u8], news: &mut Vec<News>) -> usize {
        self.0.poll(now, false, buffer, news)
    }

    /// Asks for the bad characters that a port's driver has counted.
    pub fn count_errors(&mut self, now: Instant, news: &mut Vec<News>) {
        self.0.hear(Feedback::Trouble, now, news);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.deadline(false)
    }

    pub fn watch(&self) -> Option<Watch<'_>> {
        self.0.watch()
    }
}
