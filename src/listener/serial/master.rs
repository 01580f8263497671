//! Passes a serial master's requests and broadcasts on, as one client.
//!
//! A request is withdrawn when the master moves on, and a broadcast never is. A bus cancels either
//! all that it has under one id or nothing, so the broadcasts go under an id of their own.

use std::rc::Rc;

use super::port::Thread;
use super::responder::Notice;
use crate::bus;
use crate::exchange::{Departure, Peer, Rejection};
use crate::listener::Listener;
use crate::listener::dispatch::{Dispatcher, Terms};
use crate::listener::session::{MOST_OUTSTANDING, Message, Session};
use crate::listener::tls::Identity;
use crate::protocol::BROADCAST;

/// The master is a client from its first request until its port closes.
pub struct SerialMaster {
    session: Session,
    broadcaster: Dispatcher,
    /// The number and the buses of each broadcast that has not ended.
    broadcasts: Vec<(u64, Vec<bus::Handle>)>,
    numbered: u64,
    /// A request waits here for the broadcasts to its own bus.
    waiting: Option<(Message, Terms)>,
}

impl SerialMaster {
    pub fn new(listener: &Rc<Listener>, peer: &Peer) -> Option<Self> {
        let session = Session::open(listener, peer.clone(), Identity::default())?;
        let broadcaster = Dispatcher::apart(listener.clone(), session.handle.client.clone());
        Some(Self { session, broadcaster, broadcasts: Vec::new(), numbered: 0, waiting: None })
    }

    pub fn take(&mut self, notice: Notice) {
        match notice {
            Notice::Request { number, address, pdu, start_by } => {
                let terms = Terms { deadline: Some(start_by), ..Terms::default() };
                self.waiting = Some((Message { transaction: number, unit: address, pdu }, terms));
            }
            Notice::Withdrawal if self.waiting.take().is_some() => {}
            Notice::Withdrawal => self.session.withdraw(),
            Notice::Broadcast(pdu) if self.broadcasts.len() < MOST_OUTSTANDING => {
                let request = Message { transaction: 0, unit: BROADCAST, pdu };
                self.numbered += 1;
                self.broadcasts.push((self.numbered, self.broadcaster.buses_of(&request)));
                self.broadcaster.start(self.numbered, &request, Terms::default());
            }
            Notice::Broadcast(_) => self.session.report(Rejection::Flood),
            Notice::Dropped(why) => self.session.report(why),
        }
    }

    /// Waits until a request or a broadcast has ended. Cancel safe.
    pub async fn receive(&mut self) {
        tokio::select! {
            () = self.session.receive() => {}
            Some(reply) = self.broadcaster.reply() => {
                self.broadcasts.retain(|(number, _)| *number != reply.number);
            }
        }
    }

    pub fn advance(&mut self, thread: &Thread) {
        while let Some((request, reply)) = self.session.take_answer() {
            thread.answer(request.transaction, reply);
        }
        if self.session.has_room()
            && !self.would_overtake()
            && let Some((request, terms)) = self.waiting.take()
        {
            self.session.submit(request, terms);
        }
    }

    /// Whether the waiting request could overtake a broadcast.
    fn would_overtake(&self) -> bool {
        let Some((request, _)) = &self.waiting else { return false };
        let mut buses = self.broadcasts.iter().flat_map(|(_, buses)| buses);
        buses.any(|bus| self.broadcaster.buses_of(request).iter().any(|own| own.is(bus)))
    }

    /// Leaves once the broadcasts have gone out.
    pub async fn finish(mut self) {
        self.session.departure = Departure::Shutdown;
        while !self.broadcasts.is_empty() {
            self.receive().await;
        }
    }
}

impl Drop for SerialMaster {
    fn drop(&mut self) {
        self.broadcaster.close();
    }
}
