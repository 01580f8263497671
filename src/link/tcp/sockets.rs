//! What a [`super::TcpLink`] needs of the network, and the system's way of doing it.

use std::time::Instant;

use super::Cause;
use super::connection::Connection;
use super::dial::Dialer;
use super::lookup::Resolver;
use crate::config::Network;
use crate::link::Watch;

/// At most one connection. Nothing here blocks.
pub trait Sockets {
    /// Begins a try to connect.
    fn dial(&mut self, now: Instant);
    /// The result of the try, once it has one: when the handshake began.
    fn dialled(&mut self, now: Instant) -> Option<Result<Instant, Cause>>;
    /// When [`Self::dialled`] is due at the latest.
    fn dial_deadline(&self) -> Instant;
    /// How many bytes have arrived, or `None` if the connection has ended.
    fn receive(&mut self, buffer: &mut [u8]) -> Option<usize>;
    /// Whether all of `frame` was taken.
    fn send(&mut self, frame: &[u8]) -> bool;
    /// Whether the peer has acknowledged all that was sent.
    fn has_delivered(&self) -> bool;
    /// Whatever is not delivered yet never will be.
    fn close(&mut self, gently: bool);
    fn watch(&self) -> Option<Watch<'_>>;
}

pub struct SystemSockets {
    dialer: Dialer,
    connection: Option<Connection>,
}

impl SystemSockets {
    pub fn new(config: Network, resolver: Resolver, now: Instant) -> Self {
        Self { dialer: Dialer::new(config, resolver, now), connection: None }
    }
}

impl Sockets for SystemSockets {
    fn dial(&mut self, now: Instant) {
        self.dialer.begin(now);
    }

    fn dialled(&mut self, now: Instant) -> Option<Result<Instant, Cause>> {
        Some(self.dialer.poll(now)?.map(|connection| self.connection.insert(connection).started))
    }

    fn dial_deadline(&self) -> Instant {
        self.dialer.deadline()
    }

    fn receive(&mut self, buffer: &mut [u8]) -> Option<usize> {
        self.connection.as_ref()?.receive(buffer)
    }

    fn send(&mut self, frame: &[u8]) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.send(frame))
    }

    fn has_delivered(&self) -> bool {
        self.connection.as_ref().is_none_or(Connection::has_delivered)
    }

    fn close(&mut self, gently: bool) {
        if let Some(connection) = self.connection.take().filter(|_| gently) {
            connection.part_gently();
        }
    }

    fn watch(&self) -> Option<Watch<'_>> {
        match &self.connection {
            Some(connection) => Some(Watch::Readable(connection.fd())),
            None => self.dialer.watch(),
        }
    }
}

impl Drop for SystemSockets {
    fn drop(&mut self) {
        self.close(true);
    }
}
