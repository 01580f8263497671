//! A TCP connection as a bus's link: made, kept, and made again.
//!
//! This file, [`backoff`], [`reuse`] and [`visit`] are pure. They reach the network through [`Sockets`].

mod backoff;
mod connection;
mod dial;
mod error;
mod lookup;
mod own;
mod probe;
mod reuse;
mod sockets;
#[cfg(test)]
mod tests;
mod visit;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Feedback, Link, News, Outgoing, Watch};
use crate::config::Network;
use crate::exchange::{BusEvent, MINUTE, Outage, PERSISTENT};
use backoff::Backoff;
pub use error::Cause;
pub use lookup::system_resolver as resolve;
pub use own::{OwnListener, reaches};
pub use probe::probe;
use reuse::Reuse;
pub use sockets::{Sockets, SystemSockets};
use visit::Visit;

/// A device that was down for hanging up is up again once it answers, or keeps a connection so long.
const STEADY: Duration = Duration::from_secs(3);

const ONE_REPLY: &str = "hangs up after each reply, so each request gets a new connection";
const SOME_REQUESTS: &str =
    "hangs up on some requests. Check whether a client asks for a unit or register that it lacks";

enum ConnectionState {
    /// Until [`Backoff`] allows the next try.
    Closed,
    Dialing,
    Open(Visit),
}

pub struct TcpLink<S> {
    config: Network,
    sockets: S,
    state: ConnectionState,
    backoff: Backoff,
    reuse: Reuse,
    replied_at: Option<Instant>,
    /// The connections in a row that the device ended under a request, with no reply.
    hang_ups: u32,
    /// The last try gave a connection. A device with only one can take a moment to offer it again.
    was_connected: bool,
    /// What was last reported, unless that was `Up`.
    outage: Option<Outage>,
    /// The habits of the device that the log has named. Each is named once.
    remarks: BTreeSet<&'static str>,
}

impl<S: Sockets> TcpLink<S> {
    pub fn new(config: Network, sockets: S) -> Self {
        Self {
            config,
            sockets,
            state: ConnectionState::Closed,
            backoff: Backoff::default(),
            reuse: Reuse::new(),
            replied_at: None,
            hang_ups: 0,
            was_connected: false,
            outage: None,
            remarks: BTreeSet::new(),
        }
    }

    fn dial(&mut self, now: Instant, news: &mut Vec<News>) {
        let mut visit = match self.sockets.dialled(now) {
            None => return,
            Some(Err(cause)) => return self.fail(&cause, news),
            Some(Ok(dialled)) => Visit::new(dialled, now),
        };
        tracing::debug!(device = %self.config.endpoint, "connected");
        // After a failure, no request is risked on a connection that may yet be refused.
        let accepted_at = if self.backoff.has_failed() { visit.accepted_at } else { now };
        visit.held_until = Some(accepted_at.max(now + self.config.connect_delay));
        self.state = ConnectionState::Open(visit);
        news.push(News::Opening);
    }

    /// The try has given no connection on which a request could be sent.
    fn fail(&mut self, cause: &Cause, news: &mut Vec<News>) {
        self.close(false);
        self.backoff.failed();
        let is_refusal = matches!(cause.outage(), Outage::Refused | Outage::HangsUp);
        if !(std::mem::take(&mut self.was_connected) && is_refusal) {
            self.report_down(cause, news);
            news.push(News::Lost);
        }
    }

    fn receive(
        &mut self,
        now: Instant,
        wanted: bool,
        buffer: &mut [u8],
        news: &mut Vec<News>,
    ) -> usize {
        let ConnectionState::Open(visit) = &mut self.state else { return 0 };
        // Its client is about to hear that it failed, so it must not arrive after all.
        if visit.deliver_by.take_if(|due| *due <= now).is_some() && !self.sockets.has_delivered() {
            self.reopen(news);
            return 0;
        }
        let Some(count) = self.sockets.receive(buffer) else {
            self.hung_up(now, wanted, news);
            return 0;
        };
        match (visit.is_flooded(count, now), visit.is_settling()) {
            (true, true) => self.fail(&Cause::Floods, news),
            (true, false) => self.reopen(news),
            // A greeting, or an old reply: nothing has been asked on this connection.
            (false, true) if count > 0 => {
                news.push(News::Event(BusEvent::Received(Bytes::copy_from_slice(
                    &buffer[..count],
                ))));
            }
            (false, _) if count > 0 => return count,
            (false, _) => {
                let is_ready = visit.held_until.take_if(|until| *until <= now).is_some();
                let is_up = match self.outage {
                    Some(Outage::HangsUp) => visit.made + STEADY <= now,
                    _ => is_ready,
                };
                if is_up {
                    self.report_up(news);
                }
                news.extend(is_ready.then_some(News::Opened));
            }
        }
        0
    }

    /// Requests wait on, unless it was a refusal: it may be one client's request that does this.
    fn hung_up(&mut self, now: Instant, wanted: bool, news: &mut Vec<News>) {
        let Some(visit) = self.close(true) else { return };
        tracing::debug!(device = %self.config.endpoint, "the device has hung up");
        news.push(News::Opening);
        match (visit.requests, visit.replies) {
            (0, _) if visit.is_settling() || now < visit.accepted_at => {
                return self.fail(&Cause::HangsUp, news);
            }
            (0, _) if wanted => self.backoff.failed(),
            (1.., 0) => self.hung_up_on_request(now, news),
            (1, 1) if visit.held_until.is_some() => {
                self.reuse.hung_up_after(now - visit.replied_at);
                if self.remarks.insert(ONE_REPLY) {
                    tracing::info!("{} {ONE_REPLY}", self.config.endpoint);
                }
            }
            (2, 1) => self.reuse.lost_second_request(now - visit.replied_at),
            _ => {}
        }
        self.was_connected = true;
    }

    fn hung_up_on_request(&mut self, now: Instant, news: &mut Vec<News>) {
        self.backoff.failed();
        self.hang_ups = self.hang_ups.saturating_add(1);
        // Soon after a reply, hang-ups are the requests' fault, and no outage.
        match self.replied_at {
            _ if self.hang_ups < PERSISTENT => {}
            None => self.report_down(&Cause::HangsUpWhenAsked, news),
            Some(at) if at + MINUTE <= now => self.report_down(&Cause::HangsUpNow, news),
            Some(_) if self.remarks.insert(SOME_REQUESTS) => {
                tracing::warn!("{} {SOME_REQUESTS}", self.config.endpoint);
            }
            Some(_) => {}
        }
    }

    fn close(&mut self, gently: bool) -> Option<Visit> {
        self.sockets.close(gently);
        match std::mem::replace(&mut self.state, ConnectionState::Closed) {
            ConnectionState::Open(visit) => Some(visit),
            ConnectionState::Closed | ConnectionState::Dialing => None,
        }
    }

    fn report_up(&mut self, news: &mut Vec<News>) {
        self.outage = None;
        news.push(News::Event(BusEvent::Up));
    }

    fn report_down(&mut self, cause: &Cause, news: &mut Vec<News>) {
        self.outage = Some(cause.outage());
        news.push(News::Event(cause.event(&self.config.endpoint)));
    }
}

impl<S: Sockets> Link for TcpLink<S> {
    fn poll(
        &mut self,
        now: Instant,
        wanted: bool,
        buffer: &mut [u8],
        news: &mut Vec<News>,
    ) -> usize {
        match self.state {
            ConnectionState::Closed if self.backoff.next_try(wanted).is_none_or(|at| at <= now) => {
                self.backoff.tried(now);
                self.sockets.dial(now);
                self.state = ConnectionState::Dialing;
                self.dial(now, news);
            }
            ConnectionState::Closed => {}
            ConnectionState::Dialing => self.dial(now, news),
            ConnectionState::Open(_) => return self.receive(now, wanted, buffer, news),
        }
        0
    }

    fn send(
        &mut self,
        frame: &Outgoing,
        now: Instant,
        _: &dyn Fn(),
        news: &mut Vec<News>,
    ) -> Option<Instant> {
        if let ConnectionState::Open(visit) = &mut self.state {
            visit.asked(frame.timeout, now);
            if !self.sockets.send(&frame.bytes) {
                self.reopen(news);
            }
        }
        Some(now)
    }

    fn reopen(&mut self, news: &mut Vec<News>) {
        let Some(visit) = self.close(false) else { return };
        tracing::debug!(device = %self.config.endpoint, "the connection is replaced");
        if visit.replies == 0 {
            self.backoff.failed();
        }
        (self.hang_ups, self.was_connected) = (0, true);
        news.push(News::Opening);
    }

    fn hear(&mut self, feedback: Feedback, now: Instant, news: &mut Vec<News>) {
        let (Feedback::Reply, ConnectionState::Open(visit)) = (feedback, &mut self.state) else {
            return;
        };
        visit.replied(now);
        self.backoff.replied();
        (self.replied_at, self.hang_ups) = (Some(now), 0);
        if visit.replies > 1 {
            self.reuse.replied_twice();
        } else if !self.reuse.wait.is_zero() {
            visit.held_until = Some(now + self.reuse.wait);
            news.push(News::Opening);
        }
        if self.outage.is_some() {
            self.report_up(news);
        }
    }

    fn deadline(&self, wanted: bool) -> Option<Instant> {
        match &self.state {
            ConnectionState::Closed => self.backoff.next_try(wanted),
            ConnectionState::Dialing => Some(self.sockets.dial_deadline()),
            ConnectionState::Open(visit) => {
                let steady_at = (self.outage == Some(Outage::HangsUp)).then(|| visit.made + STEADY);
                [visit.deliver_by, visit.held_until, steady_at].into_iter().flatten().min()
            }
        }
    }

    fn watch(&self) -> Option<Watch<'_>> {
        self.sockets.watch().filter(|_| !matches!(self.state, ConnectionState::Closed))
    }
}
