//! One client's outstanding requests, whatever carries them, and the order of their replies.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::Listener;
use super::clients::ClientHandle;
use super::dispatch::{Dispatcher, Terms};
use super::tls::Identity;
use crate::bus::{self, Reply};
use crate::config::Protocol;
use crate::exchange::{Departure, Peer, Rejection};
use crate::protocol::request;

/// A client with this many requests unanswered is not read.
pub const MOST_OUTSTANDING: usize = 16;

/// A request or its reply, without its transport's framing.
#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub transaction: u16,
    pub unit: u8,
    pub pdu: Bytes,
}

struct Pending {
    number: u64,
    request: Message,
    /// Replies from the same bus keep their order. Without a bus, it keeps its order with all.
    bus: Option<bus::Handle>,
    /// Once answered: the reply, which a broadcast may lack.
    answer: Option<Option<Bytes>>,
    /// The client has given up on its reply. It keeps its room until the bus has answered.
    superseded: bool,
}

pub struct Session {
    listener: Rc<Listener>,
    pub handle: Rc<ClientHandle>,
    /// Reported when the session is dropped.
    pub departure: Departure,
    dispatcher: Dispatcher,
    pending: VecDeque<Pending>,
    numbered: u64,
}

impl Session {
    /// Fails only for a socket, when the listener has no room for it.
    pub fn open(listener: &Rc<Listener>, peer: impl Into<Peer>, who: Identity) -> Option<Self> {
        let handle = listener.add_client(peer.into(), who)?;
        Some(Self {
            dispatcher: Dispatcher::new(listener.clone(), handle.client.clone()),
            handle,
            listener: listener.clone(),
            departure: Departure::Reset,
            // Most clients ask one thing at a time.
            pending: VecDeque::with_capacity(1),
            numbered: 0,
        })
    }

    pub fn has_room(&self) -> bool {
        self.pending.len() < MOST_OUTSTANDING
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_empty()
    }

    /// Whether the client has given up on none of its outstanding requests.
    pub fn awaits_all(&self) -> bool {
        self.pending.iter().all(|pending| !pending.superseded)
    }

    /// Whether `request` equals the latest outstanding request with its transaction id.
    pub fn is_pending(&self, request: &Message) -> bool {
        let mut outstanding = self.pending.iter().map(|pending| &pending.request);
        outstanding.rfind(|earlier| earlier.transaction == request.transaction) == Some(request)
    }

    /// When the client will have been idle for too long. `default` applies if no limit is set.
    pub fn idle_deadline(&self, default: Option<Duration>) -> Option<Instant> {
        let limit = self.listener.policy().config.idle_timeout.or(default)?;
        self.is_idle().then(|| self.handle.active.get() + limit)
    }

    /// The session must have room.
    pub fn submit(&mut self, request: Message, terms: Terms) {
        self.numbered += 1;
        let (number, protocol) = (self.numbered, self.listener.policy().config.protocol);
        let bus = self.dispatcher.start(number, &request, terms);
        // Without a transaction id, only their order tells replies apart.
        let bus = bus.filter(|_| matches!(protocol, Protocol::Tcp | Protocol::Tls | Protocol::Udp));
        self.pending.push_back(Pending { number, request, bus, answer: None, superseded: false });
        self.handle.has_asked.set(true);
        self.handle.awaits_reply.set(true);
    }

    /// Submits `request` for a client that would take any earlier reply for the reply to it.
    pub fn supersede(&mut self, request: Message) {
        let awaited = self.pending.iter().filter(|pending| !pending.superseded);
        let repeats = awaited.map(|pending| &pending.request).eq([&request]);
        // To start over each time would starve a client that is less patient than its slave is
        // slow.
        if !(repeats && request::is_read(&request.pdu)) {
            self.give_up();
            self.submit(request, Terms::default());
        }
    }

    /// The client awaits none of its outstanding replies any more.
    pub fn give_up(&mut self) {
        self.pending.iter_mut().for_each(|pending| pending.superseded = true);
        // A client need not wait for a write, and cannot for a broadcast. Those are still carried
        // out, and a bus cancels either all of a client's requests or none.
        let mut unanswered = self.pending.iter().filter(|it| it.answer.is_none()).peekable();
        if unanswered.peek().is_some() && unanswered.all(|it| request::is_read(&it.request.pdu)) {
            self.dispatcher.cancel();
        }
    }

    /// Gives up, and also cancels the writes that have not reached the line.
    pub fn withdraw(&mut self) {
        self.pending.iter_mut().for_each(|pending| pending.superseded = true);
        self.dispatcher.cancel();
    }

    pub fn report(&self, reason: Rejection) {
        self.listener.reject(self.handle.client.address.socket(), reason, "");
    }

    /// Waits until something is answered. Cancel safe.
    pub async fn receive(&mut self) {
        let mut next = self.dispatcher.reply().await;
        while let Some(Reply { number, answer }) = next {
            if let Some(pending) = self.pending.iter_mut().find(|it| it.number == number) {
                pending.answer = Some(answer.reply);
            }
            next = self.dispatcher.try_reply();
        }
    }

    /// The next request that may be answered, and its reply if the client is to get one.
    pub fn take_answer(&mut self) -> Option<(Message, Option<Bytes>)> {
        let is_due = |(index, pending): (usize, &Pending)| {
            let holds_up = |earlier: &Pending| match (&earlier.bus, &pending.bus) {
                _ if earlier.superseded => false,
                (Some(theirs), Some(ours)) => theirs.is(ours),
                _ => true,
            };
            pending.answer.is_some() && !self.pending.range(..index).any(holds_up)
        };
        let index = self.pending.iter().enumerate().position(is_due)?;
        let Pending { request, answer, superseded, .. } = self.pending.remove(index)?;
        self.handle.active.set(Instant::now());
        self.handle.awaits_reply.set(!self.is_idle());
        Some((request, answer.flatten().filter(|_| !superseded)))
    }

    pub fn half_close(&mut self) {
        self.dispatcher.half_close();
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.dispatcher.close();
        self.listener.remove_client(&self.handle.client, self.departure);
    }
}
