//! Passes a serial master's requests and broadcasts on, as one client.
//!
//! A request is withdrawn when the master moves on, and a broadcast never is. A bus cancels either
//! all that it has under one id or nothing, so the broadcasts go under an id of their own.

use std::rc::Rc;

use bytes::Bytes;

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
    broadcasts: Broadcasts,
    session: Session,
    /// A request waits here for the broadcasts to its own bus.
    waiting: Option<(Message, Terms)>,
}

impl SerialMaster {
    pub fn new(listener: &Rc<Listener>, peer: &Peer) -> Option<Self> {
        let session = Session::open(listener, peer.clone(), Identity::default())?;
        let dispatcher = Dispatcher::apart(listener.clone(), session.handle.client.clone());
        let broadcasts = Broadcasts { dispatcher, pending: Vec::new(), numbered: 0 };
        Some(Self { broadcasts, session, waiting: None })
    }

    pub fn take(&mut self, notice: Notice) {
        match notice {
            Notice::Request { number, address, pdu, start_by } => {
                let terms = Terms { deadline: Some(start_by), ..Terms::default() };
                self.waiting = Some((Message { transaction: number, unit: address, pdu }, terms));
            }
            Notice::Withdrawal if self.waiting.take().is_some() => {}
            Notice::Withdrawal => self.session.withdraw(),
            Notice::Broadcast(pdu) if self.broadcasts.has_room() => self.broadcasts.submit(pdu),
            Notice::Broadcast(_) => self.session.report(Rejection::Flood),
            Notice::Dropped(why) => self.session.report(why),
        }
    }

    /// Waits until a request or a broadcast has ended. Cancel safe.
    pub async fn receive(&mut self) {
        tokio::select! {
            () = self.session.receive() => {}
            () = self.broadcasts.receive() => {}
        }
    }

    pub fn advance(&mut self, thread: &Thread) {
        while let Some((request, reply)) = self.session.take_answer() {
            thread.answer(request.transaction, reply);
        }
        let may_start = |(request, _): &mut (Message, Terms)| {
            self.session.has_room() && !self.broadcasts.hold_up(request)
        };
        if let Some((request, terms)) = self.waiting.take_if(may_start) {
            self.session.submit(request, terms);
        }
    }

    /// Leaves once the broadcasts have gone out.
    pub async fn finish(mut self) {
        self.session.departure = Departure::Shutdown;
        while !self.broadcasts.pending.is_empty() {
            self.receive().await;
        }
    }
}

struct Broadcasts {
    dispatcher: Dispatcher,
    /// The number and the buses of each that has not ended.
    pending: Vec<(u64, Vec<bus::Handle>)>,
    numbered: u64,
}

impl Broadcasts {
    fn has_room(&self) -> bool {
        self.pending.len() < MOST_OUTSTANDING
    }

    fn submit(&mut self, pdu: Bytes) {
        let request = Message { transaction: 0, unit: BROADCAST, pdu };
        self.numbered += 1;
        self.pending.push((self.numbered, self.dispatcher.buses_of(&request)));
        self.dispatcher.start(self.numbered, &request, Terms::default());
    }

    /// Whether `request` could overtake one of them.
    fn hold_up(&self, request: &Message) -> bool {
        let mut buses = self.pending.iter().flat_map(|(_, buses)| buses);
        buses.any(|bus| self.dispatcher.buses_of(request).iter().any(|own| own.is(bus)))
    }

    async fn receive(&mut self) {
        if let Some(reply) = self.dispatcher.reply().await {
            self.pending.retain(|(number, _)| *number != reply.number);
        }
    }
}

impl Drop for Broadcasts {
    fn drop(&mut self) {
        self.dispatcher.close();
    }
}
