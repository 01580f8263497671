//! A TCP connection as a bus's link: made, kept, and made again, without ever blocking.

mod connection;
mod dial;
mod error;
mod lookup;
mod own;
mod pace;
mod probe;
mod reuse;
mod session;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Link, News, Watch};
use crate::config::Network;
use crate::exchange::{BusEvent, Fault, Outage};
use crate::protocol::timing::Speed;
use dial::Dialer;
pub use error::Cause;
use lookup::Resolver;
pub use lookup::system_resolver as resolve;
pub use own::{OwnListener, reaches};
use pace::{Finding, Pace, Proof};
pub use probe::probe;
use reuse::Reuse;
use session::{EndedBy, Session};

/// A device that kept hanging up counts as up again once it answers, or keeps a connection so long.
const STEADY: Duration = Duration::from_secs(3);

const ONE_REPLY: &str = "hangs up after each reply, so each request gets a new connection";
const SOME_REQUESTS: &str =
    "hangs up on some requests. Check whether a client asks for a unit or register that it lacks";

enum State {
    /// No try has been made yet.
    New,
    /// Until [`Pace`] allows the next try.
    Pausing,
    Dialing,
    /// Connected, and silent: for `connect_delay`, or to see whether the device hangs up.
    Settling {
        session: Session,
        until: Instant,
    },
    /// Requests are sent, unless [`Reuse`] holds them back.
    Open(Session),
    /// The bus may still find a reply among its last bytes, so it is judged at the next poll.
    Ended(Session, EndedBy),
}

pub struct TcpLink {
    state: State,
    dialer: Dialer,
    pace: Pace,
    reuse: Reuse,
    /// The habits of the device that the log has named. Each is named once.
    remarks: BTreeSet<&'static str>,
    /// When to report that it is up, where being open does not yet show that.
    up_at: Option<Instant>,
}

impl TcpLink {
    pub fn new(config: Network, now: Instant) -> Self {
        Self::with_resolver(config, resolve, now)
    }

    fn with_resolver(config: Network, resolver: Resolver, now: Instant) -> Self {
        let dialer = Dialer::new(config, resolver, now);
        let (reuse, remarks) = Default::default();
        Self { state: State::New, dialer, pace: Pace::new(now), reuse, remarks, up_at: None }
    }

    fn begin(&mut self, now: Instant, news: &mut Vec<News>) -> State {
        self.pace.tried(now);
        self.dialer.begin(now);
        self.dial(now, news)
    }

    fn dial(&mut self, now: Instant, news: &mut Vec<News>) -> State {
        let session = match self.dialer.poll(now) {
            None => return State::Dialing,
            Some(Err(cause)) => return self.fail(&cause, news),
            Some(Ok(connection)) => Session::new(connection, now),
        };
        tracing::debug!(device = %self.dialer.config.endpoint, "connected");
        let proven_at = match self.pace.proof() {
            Proof::None => now,
            Proof::Accepted => session.accepted_at,
            Proof::Lasting => session.lasts_at,
        };
        news.push(News::Opening);
        State::Settling { session, until: proven_at.max(now + self.dialer.config.connect_delay) }
    }

    fn open(&mut self, session: Session, now: Instant, news: &mut Vec<News>) -> State {
        self.up_at = Some(if self.pace.is_in_doubt() { now + STEADY } else { now });
        self.report_up(now, news);
        news.push(News::Opened);
        State::Open(session)
    }

    fn report_up(&mut self, now: Instant, news: &mut Vec<News>) {
        news.extend(self.up_at.take_if(|due| *due <= now).map(|_| News::Event(BusEvent::Up)));
    }

    fn fail(&mut self, cause: &Cause, news: &mut Vec<News>) -> State {
        if !self.pace.failed(matches!(cause.outage(), Outage::Refused | Outage::HangsUp)) {
            news.extend([News::Event(cause.event(&self.dialer.config.endpoint)), News::Lost]);
        }
        State::Pausing
    }

    /// Requests wait on unless the device is busy: it may be one client's request that makes the device hang up.
    fn judge(&mut self, session: Session, by: EndedBy, now: Instant, news: &mut Vec<News>) {
        let (ending, device) = (session.end(by, now), &self.dialer.config.endpoint);
        match by {
            EndedBy::Device => tracing::debug!(%device, "the device has hung up"),
            EndedBy::Us => tracing::debug!(%device, "the connection is replaced"),
        }
        if self.reuse.ended(by == EndedBy::Device, now) && self.remarks.insert(ONE_REPLY) {
            tracing::info!("{device} {ONE_REPLY}");
        }
        self.up_at = None;
        let down = |cause: Cause| News::Event(cause.event(device));
        match self.pace.ended(ending, now) {
            Some(Finding::MayBeBusy) => news.push(down(Cause::HangsUp)),
            Some(Finding::Busy) => news.extend([down(Cause::HangsUp), News::Lost]),
            Some(Finding::HangsUpOnSome) if self.remarks.insert(SOME_REQUESTS) => {
                tracing::warn!("{device} {SOME_REQUESTS}");
            }
            Some(Finding::HangsUpOnAll { has_answered }) => {
                news.push(down(if has_answered {
                    Cause::HangsUpNow
                } else {
                    Cause::HangsUpWhenAsked
                }));
            }
            Some(Finding::HangsUpOnSome) | None => {}
        }
    }

    fn end(&mut self, by: EndedBy, news: &mut Vec<News>) {
        self.state = match std::mem::replace(&mut self.state, State::Pausing) {
            State::Open(session) => {
                news.push(News::Opening);
                State::Ended(session, by)
            }
            other => other,
        };
    }
}

impl Link for TcpLink {
    fn poll(
        &mut self,
        now: Instant,
        wanted: bool,
        buffer: &mut [u8],
        news: &mut Vec<News>,
    ) -> usize {
        if let State::Open(session) = &mut self.state {
            let received = session.receive(buffer, now);
            self.report_up(now, news);
            if received == Ok(0) && self.reuse.release(now) {
                news.push(News::Opened);
            }
            return received.map_err(|by| self.end(by, news)).unwrap_or(0);
        }
        let delay = self.dialer.config.connect_delay;
        self.state = match std::mem::replace(&mut self.state, State::Pausing) {
            State::New => {
                news.push(News::Opening);
                self.begin(now, news)
            }
            State::Pausing if self.pace.next_try(wanted) <= now => self.begin(now, news),
            State::Dialing => self.dial(now, news),
            State::Settling { mut session, until } => match session.receive(buffer, now) {
                Ok(0) if until <= now => self.open(session, now, news),
                Ok(0) => State::Settling { session, until },
                // A greeting, or an old reply: nothing has been asked on this connection.
                Ok(count) => {
                    let bytes = Bytes::copy_from_slice(&buffer[..count]);
                    news.push(News::Event(BusEvent::Received(bytes)));
                    State::Settling { session, until }
                }
                // It could have been asked in this time, if we had not been wary.
                Err(EndedBy::Device)
                    if session.accepted_at <= now && session.made + delay <= now =>
                {
                    State::Ended(session, EndedBy::Device)
                }
                Err(EndedBy::Device) => self.fail(&Cause::HangsUp, news),
                Err(EndedBy::Us) => self.fail(&Cause::Floods, news),
            },
            State::Ended(session, by) => {
                self.judge(session, by, now, news);
                State::Pausing
            }
            unchanged => unchanged,
        };
        0
    }

    fn send(
        &mut self,
        frame: &[u8],
        _: Speed,
        _: &dyn Fn(),
        news: &mut Vec<News>,
    ) -> Option<Instant> {
        let now = Instant::now();
        self.reuse.asked();
        if let State::Open(session) = &mut self.state
            && !session.send(frame, self.dialer.config.connect_timeout, now)
        {
            self.end(EndedBy::Us, news);
        }
        Some(now)
    }

    fn reopen(&mut self, news: &mut Vec<News>) {
        self.end(EndedBy::Us, news);
    }

    fn observe(&mut self, event: &BusEvent, news: &mut Vec<News>) {
        let (State::Open(session) | State::Ended(session, _)) = &mut self.state else { return };
        match event {
            BusEvent::Responded { .. } | BusEvent::Doubted => {
                session.answered();
                news.extend(self.up_at.take().map(|_| News::Event(BusEvent::Up)));
                let was_held = self.reuse.held_until().is_some();
                self.reuse.answered(Instant::now());
                match (was_held, self.reuse.held_until(), &self.state) {
                    (_, Some(_), _) => news.push(News::Opening),
                    (true, None, State::Open(_)) => news.push(News::Opened),
                    _ => {}
                }
            }
            // Its client is about to hear that it failed, so it must not arrive after all.
            BusEvent::Fault { kind: Fault::Timeout, .. } if !session.connection.has_delivered() => {
                self.end(EndedBy::Us, news);
            }
            _ => {}
        }
    }

    fn deadline(&self, wanted: bool) -> Option<Instant> {
        match &self.state {
            State::New | State::Ended(..) => Some(self.pace.tried_at()),
            State::Pausing => Some(self.pace.next_try(wanted)),
            State::Dialing => Some(self.dialer.deadline()),
            State::Settling { until, .. } => Some(*until),
            State::Open(session) => [session.deliver_by, self.up_at, self.reuse.held_until()]
                .into_iter()
                .flatten()
                .min(),
        }
    }

    fn watch(&self) -> Option<Watch<'_>> {
        match &self.state {
            State::Dialing => self.dialer.watch(),
            State::Settling { session, .. } | State::Open(session) => {
                Some(Watch::Readable(session.connection.fd()))
            }
            State::New | State::Pausing | State::Ended(..) => None,
        }
    }
}

impl Drop for TcpLink {
    fn drop(&mut self) {
        if let State::Settling { session, .. } | State::Open(session) = &self.state {
            session.connection.part_gently();
        }
    }
}
