//! Which bus and address a request is for, and whether it may go there. Pure.

mod rules;

#[cfg(test)]
mod tests;

use std::sync::Arc;

use crate::config::{Broadcast, Config, Listener, Profile, Protocol};
use crate::exchange::{Client, Refusal};
use crate::protocol::exception;
use crate::protocol::request::{self, Items};

#[derive(Clone, Debug)]
pub struct Route {
    /// An index into the configuration's buses.
    pub bus: usize,
    pub address: u8,
    pub profile: Arc<Profile>,
}

pub struct Router {
    config: Config,
    /// By unit id.
    slaves: Vec<Option<Route>>,
}

impl Router {
    pub fn new(config: Config) -> Self {
        let mut slaves = vec![None; 256];
        for slave in &config.slaves {
            let bus = config.buses.iter().position(|bus| bus.name == slave.bus);
            let route = |bus| Route { bus, address: slave.address, profile: slave.profile.clone() };
            slaves[usize::from(slave.unit)] = bus.map(route);
        }
        Self { config, slaves }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Where `unit` leads, and why the request may not go there if it may not.
    pub fn decide(
        &self,
        listener: &Listener,
        client: &Client,
        unit: u8,
        pdu: &[u8],
    ) -> (Option<Route>, Option<Refusal>) {
        let route = self.slaves[usize::from(unit)].clone().or_else(|| {
            let named = listener.bus.as_ref()?;
            let bus = self.config.buses.iter().position(|bus| bus.name == *named)?;
            Some(Route { bus, address: unit, profile: self.config.buses[bus].defaults.clone() })
        });
        let Some(Route { bus, address, profile }) = &route else {
            return (None, Some(Refusal::NoRoute));
        };
        let (is_read, is_broadcast) =
            (request::is_read(pdu), self.config.buses[*bus].is_broadcast(*address));
        let asked = rules::Request { client, unit, is_broadcast, pdu };
        let mut bits = request::spans(pdu).filter(|span| span.items == Items::Bits);
        // Access comes first, so that a client learns nothing about what it may not ask.
        let refusal = if listener.read_only && !is_read {
            Some(Refusal::ReadOnly)
        } else if listener.rules.as_ref().is_some_and(|rules| !rules::grant(rules, &asked)) {
            Some(Refusal::Rules)
        } else if request::lacks_data(pdu) {
            Some(Refusal::WrongLength)
        } else if profile.strict && !request::is_well_formed(pdu) {
            // An RTU frame's checksum shows that its sender meant this length.
            let misframed = listener.protocol != Protocol::RtuOverTcp && request::is_misframed(pdu);
            Some(if misframed { Refusal::WrongLength } else { Refusal::Malformed })
        } else if bits.any(|span| !profile.bit_offsets.covers(&span.offsets())) {
            Some(Refusal::BitOffsets)
        } else {
            let refused = match self.config.buses[*bus].broadcast {
                Broadcast::Silent | Broadcast::Acknowledge => is_read,
                Broadcast::AwaitReply => false,
                Broadcast::Refuse => true,
            };
            (is_broadcast && refused).then_some(Refusal::Broadcast)
        };
        (route, refusal)
    }
}

/// The exception code that tells a client of `refusal`.
pub fn exception_for(refusal: Refusal) -> u8 {
    match refusal {
        Refusal::ReadOnly | Refusal::Rules => exception::ILLEGAL_FUNCTION,
        Refusal::BitOffsets => exception::ILLEGAL_ADDRESS,
        Refusal::Malformed | Refusal::WrongLength => exception::ILLEGAL_VALUE,
        Refusal::NoRoute | Refusal::Broadcast => exception::PATH_UNAVAILABLE,
    }
}
