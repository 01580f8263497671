//! Sockets to requests, and replies back. All listeners share one thread.
//!
//! [`stream`] and [`udp`] adapt a transport to a [`session::Session`], which alone routes,
//! refuses and orders requests. So every transport has the same policy and bounds.

mod accept;
mod codec;
mod reader;
mod repeats;
mod seats;
mod session;
mod stream;
mod tls;
mod udp;

#[cfg(test)]
mod reader_tests;
#[cfg(test)]
mod tests;

use std::cell::{Ref, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use crate::exchange::{Departure, Event, Rejection};
use crate::route::Router;
use crate::telemetry::Telemetry;
use crate::{bus, config};
pub use accept::serve as serve_tcp;
use seats::Seats;
pub use tls::Tls;
pub use udp::serve as serve_udp;

/// What all listeners lead to.
pub struct Site {
    pub router: Router,
    /// In the order of the configuration.
    pub buses: Vec<bus::Handle>,
}

/// All of a listener that a reload replaces.
pub struct Policy {
    pub config: config::Listener,
    pub tls: Option<Tls>,
    pub site: Rc<Site>,
}

impl Policy {
    fn allows(&self, peer: SocketAddr) -> bool {
        self.config.allow.as_ref().is_none_or(|networks| networks.contains(peer.ip()))
    }
}

pub struct Listener {
    name: Arc<str>,
    telemetry: Arc<Telemetry>,
    policy: RefCell<Policy>,
    seats: Seats,
}

impl Listener {
    pub fn new(policy: Policy, telemetry: Arc<Telemetry>) -> Rc<Self> {
        let name = policy.config.name.as_str().into();
        let listener = Self { name, telemetry, policy: policy.into(), seats: Seats::default() };
        listener.report_certificates();
        Rc::new(listener)
    }

    pub fn policy(&self) -> Ref<'_, Policy> {
        self.policy.borrow()
    }

    /// Clients that `policy` would not let in are closed. The others stay.
    pub fn apply(&self, policy: Policy) {
        for seat in self.seats.all() {
            let trusted = policy.tls.as_ref().is_none_or(|tls| tls.verify(&seat.chain).is_ok());
            if trusted && policy.allows(seat.client.address) {
                seat.nudge();
            } else {
                seat.dismiss(Departure::Revoked);
            }
        }
        self.policy.replace(policy);
        self.report_certificates();
    }

    /// Closes each client once it has all its replies.
    pub fn stop(&self) {
        self.seats.all().iter().for_each(|seat| seat.dismiss(Departure::Shutdown));
    }

    pub fn clients(&self) -> usize {
        self.seats.count()
    }

    fn report_certificates(&self) {
        for &(which, expires) in self.policy().tls.iter().flat_map(|tls| &tls.expiries) {
            self.telemetry.record(Event::Certificate { listener: &self.name, which, expires });
        }
    }

    fn reject(&self, peer: Option<SocketAddr>, reason: Rejection, detail: &str) {
        self.telemetry.record(Event::Rejected { listener: &self.name, peer, reason, detail });
    }

    /// Checks `allow` before a peer can cost anything, or evict anyone.
    fn lets_in(&self, peer: SocketAddr) -> bool {
        let allowed = self.policy().allows(peer);
        if !allowed {
            self.reject(Some(peer), Rejection::NotAllowed, "");
        }
        allowed
    }
}
