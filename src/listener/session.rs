//! One client's requests, whatever carries them: routed or refused, and answered in order.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use rustix::process::{Resource, getrlimit};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::Listener;
use super::seats::Seat;
use super::tls::Identity;
use crate::bus::{self, Answer, ClientId, Job, Ticket};
use crate::config::Protocol;
use crate::exchange::{Client, Departure, Event, Exchange, Outcome, Refusal, Rejection};
use crate::protocol::{exception, request};
use crate::route::{self, Route};

/// A client with this many requests unanswered is not read.
pub const MOST_OUTSTANDING: usize = 16;

static NEXT_ID: AtomicU64 = AtomicU64::new(1);
/// Of all listeners together.
static SESSIONS: AtomicU64 = AtomicU64::new(0);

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
    /// Replies from the same bus keep their order.
    bus: Option<bus::Handle>,
    /// Once answered: the reply, which a broadcast may lack.
    answer: Option<Option<Bytes>>,
    /// The client has given up on its reply. It keeps its room until the bus has answered.
    superseded: bool,
}

pub struct Session {
    listener: Rc<Listener>,
    pub seat: Rc<Seat>,
    /// Reported when the session is dropped.
    pub departure: Departure,
    pending: VecDeque<Pending>,
    numbered: u64,
    /// What the buses call this client. It changes when its queued requests are cancelled.
    id: ClientId,
    /// The buses that know `id`.
    buses: Vec<bus::Handle>,
    sender: mpsc::Sender<bus::Reply>,
    replies: mpsc::Receiver<bus::Reply>,
}

/// Clients leave some descriptors, so that a port can reopen and metrics can be scraped.
fn descriptors_are_scarce() -> bool {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    SESSIONS.load(Relaxed) >= limit - (limit / 2).min(128)
}

impl Session {
    /// Seats a new client, if need be in another's place.
    pub fn open(
        listener: &Rc<Listener>,
        peer: SocketAddr,
        Identity { role, chain }: Identity,
    ) -> Option<Self> {
        let scarce = descriptors_are_scarce();
        let full = scarce || listener.seats.count() >= listener.policy().config.max_clients;
        if full && !listener.seats.evict(false) {
            listener.reject(
                Some(peer),
                if scarce { Rejection::Descriptors } else { Rejection::Full },
                "",
            );
            return None;
        }
        let address = SocketAddr::new(peer.ip().to_canonical(), peer.port());
        let client = Arc::new(Client {
            id: NEXT_ID.fetch_add(1, Relaxed),
            listener: listener.name.clone(),
            address,
            role,
        });
        listener.telemetry.record(Event::Connected(&client));
        SESSIONS.fetch_add(1, Relaxed);
        let (sender, replies) = mpsc::channel(MOST_OUTSTANDING);
        Some(Self {
            id: client.id,
            seat: listener.seats.add(client, chain),
            listener: listener.clone(),
            departure: Departure::Reset,
            pending: VecDeque::new(),
            numbered: 0,
            buses: Vec::new(),
            sender,
            replies,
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
        self.is_idle().then(|| self.seat.active.get() + limit)
    }

    /// The session must have room.
    pub fn submit(&mut self, request: Message) {
        self.admit(request, None);
    }

    /// Submits `request` for a client that would take any earlier reply for the reply to it.
    pub fn supersede(&mut self, request: Message) {
        let mut awaited = self.pending.iter().filter(|pending| !pending.superseded);
        let repeats = awaited.next().is_some_and(|pending| pending.request == request)
            && awaited.next().is_none();
        // To start over each time would starve a client that is less patient than its slave is slow.
        if repeats && request::is_read(&request.pdu) {
            return;
        }
        self.pending.iter_mut().for_each(|pending| pending.superseded = true);
        // A client need not wait for a write, and cannot for a broadcast. Those are still carried
        // out, and a bus cancels either all of a client's requests or none.
        let mut unanswered = self.pending.iter().filter(|pending| pending.answer.is_none());
        if unanswered.clone().next().is_some()
            && unanswered.all(|pending| request::is_read(&pending.request.pdu))
        {
            self.buses.drain(..).for_each(|bus| bus.close(self.id));
            self.id = NEXT_ID.fetch_add(1, Relaxed);
        }
        self.submit(request);
    }

    /// Answers a request whose MBAP length cut it short, or ran into the next one.
    pub fn refuse_length(&mut self, request: Message) {
        self.admit(request, Some(Refusal::WrongLength));
    }

    fn admit(&mut self, request: Message, flaw: Option<Refusal>) {
        let (listener, client, now) = (&self.listener, &self.seat.client, Instant::now());
        let (policy, unit, pdu) = (listener.policy(), request.unit, &request.pdu);
        let (route, refusal) = policy.site.router.decide(&policy.config, client, unit, pdu);
        let refusal = match refusal {
            None | Some(Refusal::Malformed) => flaw.or(refusal),
            other => other,
        };
        let bus = route.as_ref().map(|route| policy.site.buses[route.bus].clone());
        self.numbered += 1;

        let mut sent = false;
        if let (Some(Route { address, profile, .. }), Some(bus), None) =
            (route.clone(), &bus, refusal)
        {
            if !self.buses.iter().any(|known| known.is(bus)) {
                // A bus that a reload removed has forgotten all clients.
                self.buses.retain(|known| policy.site.buses.iter().any(|bus| bus.is(known)));
                self.buses.push(bus.clone());
            }
            sent = bus.submit(Job {
                ticket: Ticket {
                    client: client.clone(),
                    unit,
                    number: self.numbered,
                    replies: self.sender.clone(),
                },
                client: self.id,
                priority: policy.config.priority,
                address,
                request: pdu.clone(),
                profile,
                received: now.into_std(),
            });
        }
        let answer = (!sent).then(|| {
            let (outcome, code) = match refusal {
                Some(refusal) => (Outcome::Refused, route::exception_for(refusal)),
                None => (Outcome::Busy, exception::BUSY),
            };
            let answer = Answer::local(outcome, Some(exception::reply(pdu, code)));
            let buses = &policy.site.router.config().buses;
            let route = route.map(|route| (buses[route.bus].name.as_str(), route.address));
            let exchange = Exchange {
                client,
                unit,
                route,
                request: pdu,
                answer: &answer,
                refusal,
                duration: now.elapsed(),
            };
            listener.telemetry.record(Event::Exchange(exchange));
            answer.reply
        });
        // Without a transaction id, only their order tells replies apart.
        let bus = bus.filter(|_| policy.config.protocol != Protocol::RtuOverTcp);
        self.pending.push_back(Pending {
            number: self.numbered,
            request,
            bus,
            answer,
            superseded: false,
        });
        self.seat.has_asked.set(true);
        self.seat.awaits_reply.set(true);
    }

    pub fn report(&self, reason: Rejection) {
        self.listener.reject(Some(self.seat.client.address), reason, "");
    }

    /// Waits until a bus answers something. Cancel safe.
    pub async fn receive(&mut self) {
        let mut next = self.replies.recv().await;
        while let Some(reply) = next {
            if let Some(pending) =
                self.pending.iter_mut().find(|pending| pending.number == reply.number)
            {
                pending.answer = Some(reply.pdu);
            }
            next = self.replies.try_recv().ok();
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
        self.seat.active.set(Instant::now());
        self.seat.awaits_reply.set(!self.is_idle());
        Some((request, answer.flatten().filter(|_| !superseded)))
    }

    pub fn half_close(&self) {
        self.buses.iter().for_each(|bus| bus.half_close(self.id));
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.buses.iter().for_each(|bus| bus.close(self.id));
        self.listener.seats.remove(&self.seat);
        SESSIONS.fetch_sub(1, Relaxed);
        self.listener.telemetry.record(Event::Disconnected(&self.seat.client, self.departure));
    }
}
