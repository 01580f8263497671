//! What a bus has reported, and has not been recorded yet.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::exchange::{Answer, BusEvent, Client, Event, Exchange, Refusal};

/// An [`Event`] of a bus that owns what it refers to.
pub enum Deferred {
    Bus(BusEvent),
    Exchange {
        client: Arc<Client>,
        unit: u8,
        part_of: Option<u8>,
        address: u8,
        request: Bytes,
        answer: Answer,
        refusal: Option<Refusal>,
        duration: Duration,
    },
}

impl Deferred {
    pub(super) fn event<'a>(&'a self, bus: &'a str) -> Event<'a> {
        match *self {
            Self::Bus(ref event) => Event::Bus(bus, event),
            Self::Exchange {
                ref client,
                unit,
                part_of,
                address,
                ref request,
                ref answer,
                refusal,
                duration,
            } => Event::Exchange(Exchange {
                client,
                unit,
                part_of,
                route: Some((bus, address)),
                request,
                answer,
                refusal,
                duration,
            }),
        }
    }
}
