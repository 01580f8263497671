//! A listener's clients, and who makes room when it is full.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::process::{Resource, getrlimit};
use rustls::pki_types::CertificateDer;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Listener;
use super::tls::Identity;
use crate::exchange::{Client, Departure, Event, Peer, Rejection};

/// The clients of all listeners together.
static TOTAL: AtomicU64 = AtomicU64::new(0);

/// A number that no other client has had.
pub fn new_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// What the listener knows of a client, and its way to reach the client's task.
pub struct ClientHandle {
    pub client: Arc<Client>,
    /// Empty without TLS.
    pub chain: Vec<CertificateDer<'static>>,
    pub has_asked: Cell<bool>,
    pub awaits_reply: Cell<bool>,
    /// Its arrival or last reply.
    pub active: Cell<Instant>,
    closing: Cell<Option<Departure>>,
    wakeup: Notify,
}

impl ClientHandle {
    pub fn close(&self, why: Departure) {
        self.closing.set(self.closing.get().or(Some(why)));
        self.wake();
    }

    /// Makes the client's task look at [`Self::must_close`] and its settings again.
    pub fn wake(&self) {
        self.wakeup.notify_one();
    }

    pub async fn woken(&self) {
        self.wakeup.notified().await;
    }

    /// Waits until the client must go.
    pub async fn closed(&self) -> Departure {
        loop {
            match self.must_close() {
                Some(why) => return why,
                None => self.woken().await,
            }
        }
    }

    /// Why the client must go now, if it must.
    pub fn must_close(&self) -> Option<Departure> {
        self.closing.get().filter(|why| *why != Departure::Shutdown || !self.awaits_reply.get())
    }
}

#[derive(Default)]
pub struct Clients(RefCell<BTreeMap<u64, Rc<ClientHandle>>>);

impl Clients {
    pub fn count(&self) -> usize {
        self.0.borrow().len()
    }

    pub fn all(&self) -> Vec<Rc<ClientHandle>> {
        self.0.borrow().values().cloned().collect()
    }

    /// Evicts a client that never asked anything, else the one idle longest, and never one that
    /// awaits a reply. Returns whether there was one.
    pub fn evict(&self, only_silent: bool, why: Departure) -> bool {
        let mut all = self.0.borrow_mut();
        let victim = (all.values())
            .filter(|it| !(it.awaits_reply.get() || only_silent && it.has_asked.get()))
            .min_by_key(|it| (it.has_asked.get(), it.active.get()))
            .map(|it| it.client.id);
        victim.and_then(|id| all.remove(&id)).map(|it| it.close(why)).is_some()
    }
}

/// Clients leave some descriptors, so that a port can reopen and metrics can be scraped.
fn descriptors_are_scarce() -> bool {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    TOTAL.load(Relaxed) >= limit - (limit / 2).min(128)
}

impl Listener {
    /// Adds a client, if need be in another's place.
    pub(super) fn add_client(&self, address: Peer, identity: Identity) -> Option<Rc<ClientHandle>> {
        if let Peer::Socket(socket) = address {
            let shortage = if descriptors_are_scarce() {
                Some((Departure::Displaced, Rejection::Descriptors))
            } else {
                let is_full = self.clients.count() >= self.policy().config.max_clients;
                is_full.then_some((Departure::Evicted, Rejection::Full))
            };
            if let Some((departure, reason)) = shortage
                && !self.clients.evict(false, departure)
            {
                self.reject(Some(socket), reason, "");
                return None;
            }
        }
        let (id, listener, Identity { role, chain }) = (new_id(), self.name.clone(), identity);
        let handle = Rc::new(ClientHandle {
            client: Arc::new(Client { id, listener, address, role }),
            chain,
            has_asked: false.into(),
            awaits_reply: false.into(),
            active: Instant::now().into(),
            closing: None.into(),
            wakeup: Notify::new(),
        });
        self.telemetry.record(Event::Connected(&handle.client));
        TOTAL.fetch_add(1, Relaxed);
        self.clients.0.borrow_mut().insert(id, handle.clone());
        Some(handle)
    }

    pub(super) fn remove_client(&self, client: &Arc<Client>, why: Departure) {
        self.clients.0.borrow_mut().remove(&client.id);
        TOTAL.fetch_sub(1, Relaxed);
        self.telemetry.record(Event::Disconnected(client, why));
    }
}
