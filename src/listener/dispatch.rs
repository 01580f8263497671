//! The one path from a client's request to its answer: through the router, to a bus and back.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::mpsc;

use super::Listener;
use super::clients::new_id;
use super::session::{MOST_OUTSTANDING, Message};
use crate::bus::{self, ClientId, Job, Reply, Ticket};
use crate::exchange::{Answer, Client, Event, Exchange, Outcome};
use crate::protocol::exception;
use crate::route::{self, Decision};

/// What a transport knows of a request besides its bytes.
#[derive(Clone, Copy, Default)]
pub struct Terms {
    /// It is not started from then on, however much of `queue_timeout` is left.
    pub deadline: Option<Instant>,
    /// Its MBAP length cut it short, or ran into the next request.
    pub wrong_length: bool,
}

pub struct Dispatcher {
    listener: Rc<Listener>,
    client: Arc<Client>,
    /// What the buses call this client. It changes when its queued requests are cancelled.
    id: ClientId,
    /// The buses that know `id`.
    buses: Vec<bus::Handle>,
    sender: mpsc::Sender<Reply>,
    replies: mpsc::Receiver<Reply>,
}

impl Dispatcher {
    pub fn new(listener: Rc<Listener>, client: Arc<Client>) -> Self {
        let (sender, replies) = mpsc::channel(MOST_OUTSTANDING);
        Self { listener, id: client.id, client, buses: Vec::new(), sender, replies }
    }

    /// The request gets exactly one [`Reply`] with this `number`. Returns the bus that it is for.
    pub fn start(&mut self, number: u64, request: &Message, terms: Terms) -> Option<bus::Handle> {
        let (policy, client, received) = (self.listener.policy(), &self.client, Instant::now());
        let (site, unit, pdu) = (&policy.site, request.unit, &request.pdu);
        let decision = site.router.decide(&policy.config, client, unit, pdu);
        let (route, refusal) = match decision.or_wrong_length(terms.wrong_length) {
            Decision::Refuse(refusal, route) => (route, Some(refusal)),
            Decision::Forward(route) => {
                let bus = &site.buses[route.bus];
                if !self.buses.iter().any(|known| known.is(bus)) {
                    // A bus that a reload removed has forgotten all clients.
                    self.buses.retain(|known| site.buses.iter().any(|bus| bus.is(known)));
                    self.buses.push(bus.clone());
                }
                let replies = self.sender.clone();
                if !self.listener.has_stopped()
                    && bus.submit(Job {
                        ticket: Ticket { client: client.clone(), unit, number, replies },
                        client: self.id,
                        priority: policy.config.priority,
                        address: route.address,
                        request: pdu.clone(),
                        profile: route.profile.clone(),
                        received,
                        not_after: terms.deadline,
                    })
                {
                    return Some(bus.clone());
                }
                (Some(route), None)
            }
        };
        let (outcome, code) = match refusal {
            Some(refusal) => (Outcome::Refused, route::exception_for(refusal)),
            None => (Outcome::Busy, exception::BUSY),
        };
        let answer = Answer::local(outcome, Some(exception::reply(pdu, code)));
        self.listener.telemetry.record(Event::Exchange(Exchange {
            client,
            unit,
            route: route.as_ref().map(|route| (&*route.bus_name, route.address)),
            request: pdu,
            answer: &answer,
            refusal,
            duration: received.elapsed(),
        }));
        // There is room for every request that a client may have outstanding.
        let _ = self.sender.try_send(Reply { number, answer });
        route.map(|route| site.buses[route.bus].clone())
    }

    /// Waits until a request has been answered. Cancel safe.
    pub async fn reply(&mut self) -> Option<Reply> {
        self.replies.recv().await
    }

    pub fn try_reply(&mut self) -> Option<Reply> {
        self.replies.try_recv().ok()
    }

    pub fn half_close(&self) {
        self.buses.iter().for_each(|bus| bus.half_close(self.id));
    }

    /// Drops all requests that have not reached the line. Each still gets its [`Reply`].
    pub fn cancel(&mut self) {
        self.buses.drain(..).for_each(|bus| bus.close(self.id));
        self.id = new_id();
    }
}
