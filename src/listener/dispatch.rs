//! The one path from a client's request to its answer: through the router, to a bus and back.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::mpsc;

use super::clients::new_id;
use super::session::{MOST_OUTSTANDING, Message};
use super::{Listener, Site};
use crate::bus::{self, ClientId, Job, Reply, Ticket};
use crate::config::Priority;
use crate::exchange::{Answer, Client, Event, Exchange, Outcome, Refusal};
use crate::protocol::{exception, request};
use crate::route::{self, Backlog, Decision, Finished, Part, Route};

/// A request has at most one part out on each bus, and there are at most 256 buses.
const MOST_PARTS_OUT: usize = MOST_OUTSTANDING * 256;

/// What a transport knows of a request besides its bytes.
#[derive(Clone, Copy, Default)]
pub struct Terms {
    /// It is not started from then on, however much of `queue_timeout` is left.
    pub deadline: Option<Instant>,
    /// Its MBAP length cut it short, or ran into the next request.
    pub wrong_length: bool,
}

/// A client's request, with the settings that it came under.
struct Inquiry {
    number: u64,
    request: Message,
    at: Instant,
    deadline: Option<Instant>,
    site: Rc<Site>,
    priority: Priority,
    /// Its listener had stopped taking requests.
    after_stop: bool,
    /// A mapped unit has none.
    route: Option<Route>,
}

pub struct Dispatcher {
    listener: Rc<Listener>,
    client: Arc<Client>,
    /// What the buses call this client. It changes when its queued requests are cancelled.
    id: ClientId,
    /// The buses that know `id`.
    buses: Vec<bus::Handle>,
    half_closed: bool,
    backlog: Backlog<Rc<Inquiry>>,
    /// The buses' replies to parts.
    sender: mpsc::Sender<Box<Reply>>,
    receiver: mpsc::Receiver<Box<Reply>>,
    /// The replies to whole requests, until the session takes them.
    replies: VecDeque<Reply>,
}

impl Dispatcher {
    pub fn new(listener: Rc<Listener>, client: Arc<Client>) -> Self {
        let (sender, receiver) = mpsc::channel(MOST_PARTS_OUT);
        Self {
            listener,
            id: client.id,
            client,
            buses: Vec::new(),
            half_closed: false,
            backlog: Backlog::new(),
            sender,
            receiver,
            replies: VecDeque::with_capacity(1),
        }
    }

    /// A further one for the same client. Neither cancels the other's requests, or keeps in order
    /// with them.
    pub fn apart(listener: Rc<Listener>, client: Arc<Client>) -> Self {
        Self { id: new_id(), ..Self::new(listener, client) }
    }

    /// The buses that `request` would go to.
    pub fn buses_of(&self, Message { unit, pdu, .. }: &Message) -> Vec<bus::Handle> {
        let policy = self.listener.policy();
        let bus = |route: &Route| policy.site.buses[route.bus].clone();
        match policy.site.router.decide(&policy.config, &self.client, *unit, pdu) {
            Decision::Forward(route) => vec![bus(&route)],
            Decision::Split(parts) => parts.iter().map(|part| bus(&part.route)).collect(),
            Decision::Status(_) | Decision::Refuse(..) => Vec::new(),
        }
    }

    /// The request gets exactly one [`Reply`] with this `number`. Returns its bus, if it has one.
    pub fn start(&mut self, number: u64, request: &Message, terms: Terms) -> Option<bus::Handle> {
        let (policy, Message { unit, pdu, .. }) = (self.listener.policy(), request);
        let decision = policy.site.router.decide(&policy.config, &self.client, *unit, pdu);
        let (site, priority) = (policy.site.clone(), policy.config.priority);
        drop(policy);
        let (route, parts) = match decision.or_wrong_length(terms.wrong_length) {
            Decision::Forward(route) => {
                (Some(route.clone()), Ok(vec![Part::whole(route, *unit, pdu.clone())]))
            }
            Decision::Split(parts) => (None, Ok(parts)),
            Decision::Status(read) => {
                let telemetry = &self.listener.telemetry;
                let reply = read.reply(|slave| telemetry.sighting(&slave.bus_name, slave.address));
                (None, Err((Answer::local(Outcome::Ok, Some(reply)), None)))
            }
            Decision::Refuse(refusal, route) => {
                let reply = exception::reply(pdu, route::exception_for(refusal));
                (route, Err((Answer::local(Outcome::Refused, Some(reply)), Some(refusal))))
            }
        };
        let bus = route.as_ref().map(|route| site.buses[route.bus].clone());
        let (request, at, deadline) = (request.clone(), Instant::now(), terms.deadline);
        let after_stop = self.listener.has_stopped();
        let asked = Inquiry { number, request, at, deadline, site, priority, after_stop, route };
        match parts {
            Ok(parts) => {
                let mapped = asked.route.is_none().then(|| pdu.clone());
                self.backlog.push(asked.into(), parts, mapped);
                self.advance();
            }
            // It needs no bus.
            Err((answer, refusal)) => {
                self.report(&asked, None, &answer, refusal);
                self.replies.push_back(Reply { number, answer });
            }
        }
        bus
    }

    /// Hands the buses all parts that are due, and collects the requests that have ended.
    fn advance(&mut self) {
        while let Some((number, asked, part)) = self.backlog.next_part() {
            let (asked, part) = (asked.clone(), part.clone());
            if !self.submit(number, &asked, &part) {
                let reply = exception::reply(&part.pdu, exception::BUSY);
                let answer = Answer::local(Outcome::Busy, Some(reply));
                self.report(&asked, Some(&part), &answer, None);
                self.backlog.answered(number, answer);
            }
        }
        while let Some(finished) = self.backlog.take_finished() {
            self.finish(finished);
        }
    }

    /// Fails if the listener or the part's bus has stopped.
    fn submit(
        &mut self,
        number: u64,
        asked: &Inquiry,
        Part { route, unit, pdu, .. }: &Part,
    ) -> bool {
        let bus = &asked.site.buses[route.bus];
        let (client, replies) = (self.client.clone(), self.sender.clone());
        let part_of = asked.route.is_none().then_some(asked.request.unit);
        let job = Job {
            ticket: Ticket { client, unit: *unit, part_of, asked: asked.at, number, replies },
            client: self.id,
            priority: asked.priority,
            address: route.address,
            request: pdu.clone(),
            profile: route.profile.clone(),
            // A read's `queue_timeout` does not run while it waits for its own client's requests.
            received: if request::is_read(pdu) { Instant::now() } else { asked.at },
            not_after: asked.deadline,
        };
        let submitted = !asked.after_stop && bus.submit(job);
        if !self.buses.iter().any(|known| known.is(bus)) {
            // A bus that a reload removed has forgotten all clients.
            let policy = self.listener.policy();
            self.buses.retain(|known| policy.site.buses.iter().any(|bus| bus.is(known)));
            self.buses.push(bus.clone());
            if self.half_closed {
                bus.half_close(self.id);
            }
        }
        submitted
    }

    fn finish(
        &mut self,
        Finished { context: asked, answer, was_forwarded }: Finished<Rc<Inquiry>>,
    ) {
        if !was_forwarded {
            self.report(&asked, None, &answer, None);
        }
        self.replies.push_back(Reply { number: asked.number, answer });
    }

    /// Reports a request, or a `part` of it, that no bus reports.
    fn report(
        &self,
        asked: &Inquiry,
        part: Option<&Part>,
        answer: &Answer,
        refusal: Option<Refusal>,
    ) {
        let Inquiry { request: Message { unit, pdu, .. }, route, at, .. } = asked;
        let part_of = (part.is_some() && route.is_none()).then_some(*unit);
        let route = part.map(|part| &part.route).or(route.as_ref());
        self.listener.telemetry.record(Event::Exchange(&Exchange {
            client: self.client.clone(),
            unit: part.map_or(*unit, |part| part.unit),
            part_of,
            route: route.map(|route| (route.bus_name.clone(), route.address)),
            request: part.map_or(pdu, |part| &part.pdu).clone(),
            answer: answer.clone(),
            refusal,
            duration: at.elapsed(),
        }));
    }

    /// Waits until a request has been answered. Only meanwhile do further parts go. Cancel safe.
    pub async fn reply(&mut self) -> Option<Reply> {
        while self.replies.is_empty() {
            let Reply { number, answer } = *self.receiver.recv().await?;
            self.backlog.answered(number, answer);
            self.advance();
        }
        self.replies.pop_front()
    }

    pub fn try_reply(&mut self) -> Option<Reply> {
        while let Ok(Reply { number, answer }) = self.receiver.try_recv().map(|reply| *reply) {
            self.backlog.answered(number, answer);
        }
        self.advance();
        self.replies.pop_front()
    }

    pub fn half_close(&mut self) {
        self.half_closed = true;
        self.buses.iter().for_each(|bus| bus.half_close(self.id));
    }

    /// Drops all that has not reached the line. Each request still gets its [`Reply`].
    pub fn cancel(&mut self) {
        self.buses.drain(..).for_each(|bus| bus.close(self.id));
        self.id = new_id();
        self.backlog.cancel();
        self.advance();
    }

    /// Cancels, for a client that has gone, and reports what no bus will.
    pub fn close(&mut self) {
        self.cancel();
        Vec::from_iter(self.backlog.abandon())
            .into_iter()
            .for_each(|finished| self.finish(finished));
    }
}
