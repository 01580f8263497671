//! Sockets and serial masters to requests, and replies back. All listeners share one thread.
//!
//! [`stream`], [`udp`] and [`serial`] adapt a transport to a [`session::Session`], which keeps a
//! client's requests in order. [`dispatch`] gets each its answer. So every transport has the same
//! policy and bounds.

mod accept;
mod clients;
mod codec;
mod dispatch;
mod reader;
mod repeats;
pub mod serial;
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

use tokio::sync::watch;

use crate::exchange::{Departure, Event, Rejection};
use crate::route::Router;
use crate::telemetry::Telemetry;
use crate::{bus, config};
pub use accept::{MOST_SILENT, serve as serve_tcp};
use clients::Clients;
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
    clients: Clients,
    stopped: watch::Sender<bool>,
}

impl Listener {
    pub fn new(policy: Policy, telemetry: Arc<Telemetry>) -> Rc<Self> {
        let name = policy.config.name.as_str().into();
        let listener = Self {
            name,
            telemetry,
            policy: policy.into(),
            clients: Clients::default(),
            stopped: Default::default(),
        };
        listener.report_certificates();
        Rc::new(listener)
    }

    pub fn policy(&self) -> Ref<'_, Policy> {
        self.policy.borrow()
    }

    /// Clients that `policy` would not let in are closed. The others stay.
    pub fn apply(&self, policy: Policy) {
        for handle in self.clients.all() {
            let trusted = policy.tls.as_ref().is_none_or(|tls| tls.verify(&handle.chain).is_ok());
            if trusted && handle.client.address.socket().is_none_or(|peer| policy.allows(peer)) {
                handle.wake();
            } else {
                handle.close(Departure::Revoked);
            }
        }
        self.policy.replace(policy);
        self.report_certificates();
    }

    /// Whether `config` is for the same socket or port. If not, a new listener takes this one's
    /// place: access that was written for TLS or for loopback must not apply to these clients.
    pub fn continues_as(&self, config: &config::Listener) -> bool {
        let old = &self.policy().config;
        (&old.name, old.protocol, old.address, &old.serial)
            == (&config.name, config.protocol, config.address, &config.serial)
    }

    fn has_stopped(&self) -> bool {
        *self.stopped.borrow()
    }

    async fn stopped(&self) {
        let _ = self.stopped.subscribe().wait_for(|stopped| *stopped).await;
    }

    /// Takes no more clients or requests, and closes each client once it has all its replies.
    pub fn stop(&self) {
        self.stopped.send_replace(true);
        self.clients.all().iter().for_each(|handle| handle.close(Departure::Shutdown));
    }

    pub fn clients(&self) -> usize {
        self.clients.count()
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
        allowed && !self.has_stopped()
    }
}
