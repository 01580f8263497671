//! A listener's clients, and who makes room when it is full.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::exchange::{Client, Departure};

/// What the listener knows of a client, and its way to reach the client's task.
pub struct Seat {
    pub client: Arc<Client>,
    /// Empty without TLS.
    pub chain: Vec<CertificateDer<'static>>,
    pub has_asked: Cell<bool>,
    pub awaits_reply: Cell<bool>,
    /// Its arrival, last request or last reply.
    pub active: Cell<Instant>,
    dismissed: Cell<Option<Departure>>,
    bell: Notify,
}

impl Seat {
    pub fn dismiss(&self, why: Departure) {
        self.dismissed.set(self.dismissed.get().or(Some(why)));
        self.nudge();
    }

    /// Makes the client's task look at its seat and its settings again.
    pub fn nudge(&self) {
        self.bell.notify_one();
    }

    pub async fn nudged(&self) {
        self.bell.notified().await;
    }

    /// Why the client must go now, if it must.
    pub fn must_go(&self) -> Option<Departure> {
        self.dismissed.get().filter(|why| *why != Departure::Shutdown || !self.awaits_reply.get())
    }
}

#[derive(Default)]
pub struct Seats(RefCell<BTreeMap<u64, Rc<Seat>>>);

impl Seats {
    pub fn count(&self) -> usize {
        self.0.borrow().len()
    }

    pub fn all(&self) -> Vec<Rc<Seat>> {
        self.0.borrow().values().cloned().collect()
    }

    pub fn add(&self, client: Arc<Client>, chain: Vec<CertificateDer<'static>>) -> Rc<Seat> {
        let seat = Rc::new(Seat {
            client,
            chain,
            has_asked: false.into(),
            awaits_reply: false.into(),
            active: Instant::now().into(),
            dismissed: None.into(),
            bell: Notify::new(),
        });
        self.0.borrow_mut().insert(seat.client.id, seat.clone());
        seat
    }

    pub fn remove(&self, seat: &Seat) {
        self.0.borrow_mut().remove(&seat.client.id);
    }

    /// Evicts a client that never asked anything, else the one idle longest, and never one that
    /// awaits a reply. Returns whether there was one.
    pub fn evict(&self, only_silent: bool) -> bool {
        let may_go =
            |seat: &&Rc<Seat>| !(seat.awaits_reply.get() || only_silent && seat.has_asked.get());
        let order = |seat: &&Rc<Seat>| (seat.has_asked.get(), seat.active.get());
        let victim = self.0.borrow().values().filter(may_go).min_by_key(order).cloned();
        victim
            .inspect(|seat| {
                self.remove(seat);
                seat.dismiss(Departure::Evicted);
            })
            .is_some()
    }
}
