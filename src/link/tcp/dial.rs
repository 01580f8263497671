//! One try to connect, without blocking: the name, and then each of its addresses in turn.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::connection::Connection;
use super::lookup::{Lookup, Resolver};
use super::{Cause, own};
use crate::config::Network;
use crate::link::Watch;

enum DialStep {
    Resolving,
    /// `until` is the end of this address's share of the time.
    Connecting {
        connection: Connection,
        until: Instant,
    },
}

pub struct Dialer {
    config: Network,
    resolver: Resolver,
    /// One that outlasts its try serves the next, so a resolver that is always slow still works.
    lookup: Option<Lookup>,
    step: DialStep,
    untried: VecDeque<SocketAddr>,
    /// Why the addresses so far have failed.
    cause: Option<Cause>,
    ends_at: Instant,
}

impl Dialer {
    pub fn new(config: Network, resolver: Resolver, now: Instant) -> Self {
        let (step, untried) = (DialStep::Resolving, VecDeque::new());
        Self { config, resolver, lookup: None, step, untried, cause: None, ends_at: now }
    }

    /// Begins a try. [`Self::poll`] carries it out.
    pub fn begin(&mut self, now: Instant) {
        (self.step, self.cause) = (DialStep::Resolving, None);
        self.ends_at = now + self.config.connect_timeout;
    }

    /// The result of the try, once it has one.
    pub fn poll(&mut self, now: Instant) -> Option<Result<Connection, Cause>> {
        match std::mem::replace(&mut self.step, DialStep::Resolving) {
            DialStep::Resolving => match self.addresses(now)? {
                Ok(addresses) => self.untried = addresses.into(),
                Err(cause) => return Some(Err(cause)),
            },
            DialStep::Connecting { connection, until } => match connection.is_made() {
                Ok(true) => return Some(Ok(connection)),
                Ok(false) if now < until => {
                    self.step = DialStep::Connecting { connection, until };
                    return None;
                }
                Ok(false) => self.note(Cause::Silent(self.config.connect_timeout)),
                Err(error) => self.note(error.into()),
            },
        }
        while let Some(address) = self.untried.pop_front() {
            if own::is_own(address) {
                self.note(Cause::OwnListener(address));
                continue;
            }
            match Connection::start(address, now) {
                Ok(connection) => {
                    let until = now + self.share(now);
                    self.step = DialStep::Connecting { connection, until };
                    return None;
                }
                Err(error) => self.note(error.into()),
            }
        }
        let no_address = || Cause::Unresolved("it has no address".to_owned());
        Some(Err(self.cause.take().unwrap_or_else(no_address)))
    }

    pub fn deadline(&self) -> Instant {
        match self.step {
            DialStep::Resolving => self.ends_at,
            DialStep::Connecting { until, .. } => until,
        }
    }

    pub fn watch(&self) -> Option<Watch<'_>> {
        match &self.step {
            DialStep::Resolving => self.lookup.as_ref().map(Lookup::watch),
            DialStep::Connecting { connection, .. } => Some(Watch::Writable(connection.fd())),
        }
    }

    fn addresses(&mut self, now: Instant) -> Option<Result<Vec<SocketAddr>, Cause>> {
        if let Some(address) = self.config.endpoint.address() {
            return Some(Ok(vec![address]));
        }
        let start = || Lookup::start(&self.config.endpoint, self.resolver);
        let lookup = match self.lookup.take().map_or_else(start, Ok) {
            Ok(lookup) => lookup,
            Err(cause) => return Some(Err(cause)),
        };
        let Some(result) = lookup.result() else {
            self.lookup = Some(lookup);
            let silent = Cause::ResolverSilent(self.config.connect_timeout);
            return (self.ends_at <= now).then_some(Err(silent));
        };
        // A resolver that always takes nearly all the time must leave some for connecting.
        self.ends_at = self.ends_at.max(now + self.config.connect_timeout / 2);
        Some(result)
    }

    /// The time for the address that was just taken: a silent one must not use up the others'.
    fn share(&self, now: Instant) -> Duration {
        self.ends_at.saturating_duration_since(now) / (self.untried.len() as u32 + 1)
    }

    /// An address that answered tells more than one that was not reached.
    fn note(&mut self, cause: Cause) {
        if matches!(self.cause, None | Some(Cause::Silent(_) | Cause::Unreachable(_))) {
            self.cause = Some(cause);
        }
    }
}
