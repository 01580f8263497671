//! Whether a request is allowed, which slaves it goes to, and how their answers join. Pure.

mod backlog;
mod map;
mod rules;
mod status_unit;

#[cfg(test)]
mod map_tests;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use crate::config::{Broadcast, Bus, Config, Listener, Map, Profile, Protocol, Slave};
use crate::exchange::{Client, Refusal};
use crate::protocol::exception;
use crate::protocol::request::{self, Items};
pub use backlog::{Backlog, Finished};
pub use map::Part;
use status_unit::StatusRead;

#[derive(Clone, Debug)]
pub struct Route {
    /// An index into the configuration's buses.
    pub bus: usize,
    pub bus_name: Arc<str>,
    pub address: u8,
    pub profile: Arc<Profile>,
}

#[derive(Debug)]
pub enum Decision {
    Forward(Route),
    /// Its unit is mapped.
    Split(Vec<Part>),
    /// Its unit is the listener's `status_unit`.
    Status(StatusRead),
    /// With where its unit leads, if anywhere.
    Refuse(Refusal, Option<Route>),
}

impl Decision {
    /// Refuses a request that came with a wrong MBAP length, unless there is a weightier reason.
    pub fn or_wrong_length(self, wrong_length: bool) -> Self {
        match self {
            _ if !wrong_length => self,
            Self::Forward(route) => Self::Refuse(Refusal::WrongLength, Some(route)),
            Self::Split(_) | Self::Status(_) => Self::Refuse(Refusal::WrongLength, None),
            Self::Refuse(Refusal::Malformed | Refusal::MapMalformed, route) => {
                Self::Refuse(Refusal::WrongLength, route)
            }
            Self::Refuse(..) => self,
        }
    }
}

pub struct Router {
    config: Config,
    /// For each bus, the route of a unit that has no table, but for its address.
    buses: Vec<Route>,
    maps: Vec<(Map, Route)>,
}

impl Router {
    pub fn new(config: Config) -> Self {
        let route = |(bus, Bus { name, defaults, .. }): (usize, &Bus)| Route {
            bus,
            bus_name: name.as_str().into(),
            address: 0,
            profile: defaults.clone(),
        };
        let buses = config.buses.iter().enumerate().map(route).collect();
        let router = Self { config, buses, maps: Vec::new() };
        let routed = |map: &Map| Some((map.clone(), router.to_slave(&map.slave)?));
        Self { maps: router.config.maps.iter().filter_map(routed).collect(), ..router }
    }

    #[cfg(any(test, fuzzing))]
    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn decide(&self, listener: &Listener, client: &Client, unit: u8, pdu: &[u8]) -> Decision {
        if listener.status_unit == Some(unit) {
            let asked = rules::Access { client, unit, is_broadcast: false, pdu };
            let read =
                check_access(listener, &asked).and_then(|()| self.status_read(listener, pdu));
            return read.map_or_else(|refusal| Decision::Refuse(refusal, None), Decision::Status);
        }
        let maps: Vec<_> =
            self.maps.iter().filter(|(map, _)| map.holds_for(&listener.name, unit)).collect();
        if !maps.is_empty() {
            let parts =
                split(maps, listener, &rules::Access { client, unit, is_broadcast: false, pdu });
            return parts.map_or_else(|refusal| Decision::Refuse(refusal, None), Decision::Split);
        }
        let Some(route) = self.route(listener, unit) else {
            return Decision::Refuse(Refusal::NoRoute, None);
        };
        let is_broadcast = self.config.buses[route.bus].is_broadcast(route.address);
        let asked = rules::Access { client, unit, is_broadcast, pdu };
        // Access comes first, so that a client learns nothing about what it may not ask.
        let checked = check_access(listener, &asked)
            .and_then(|()| check_form(listener, route.profile.strict, pdu))
            .and_then(|()| self.check_target(&route, pdu));
        match checked {
            Ok(()) => Decision::Forward(route),
            Err(refusal) => Decision::Refuse(refusal, Some(route)),
        }
    }

    fn status_read(&self, listener: &Listener, pdu: &[u8]) -> Result<StatusRead, Refusal> {
        let behind = |unit: u8| -> Vec<Route> {
            let maps = self.maps.iter().filter(|(map, _)| map.holds_for(&listener.name, unit));
            let mapped: Vec<Route> = maps.map(|(_, route)| route.clone()).collect();
            match mapped.is_empty() {
                _ if listener.status_unit == Some(unit) => Vec::new(),
                true => Vec::from_iter(self.route(listener, unit)),
                false => mapped,
            }
        };
        let slaves = status_unit::units(pdu)?.map(behind).collect();
        Ok(StatusRead { function: request::function(pdu), slaves })
    }

    /// Where `unit` leads, unless it is mapped.
    pub fn route(&self, listener: &Listener, unit: u8) -> Option<Route> {
        let is_asked =
            |slave: &&Slave| slave.unit == unit && slave.listeners.includes(&listener.name);
        match self.config.slaves.iter().find(is_asked) {
            Some(slave) => self.to_slave(slave),
            None => self.to_address(listener.bus.as_ref()?, unit),
        }
    }

    fn to_address(&self, bus: &str, address: u8) -> Option<Route> {
        let route = self.buses.iter().find(|route| *route.bus_name == *bus)?;
        Some(Route { address, ..route.clone() })
    }

    fn to_slave(&self, slave: &Slave) -> Option<Route> {
        Some(Route {
            profile: slave.profile.clone(),
            ..self.to_address(&slave.bus, slave.address)?
        })
    }

    fn check_target(&self, route: &Route, pdu: &[u8]) -> Result<(), Refusal> {
        let mut bits = request::spans(pdu).filter(|span| span.items == Items::Bits);
        if bits.any(|span| !route.profile.bit_offsets.covers(&span.offsets())) {
            return Err(Refusal::BitOffsets);
        }
        let bus = &self.config.buses[route.bus];
        let refused = match bus.broadcast {
            Broadcast::Silent | Broadcast::Acknowledge => request::is_read(pdu),
            Broadcast::AwaitReply => false,
            Broadcast::Refuse => true,
        };
        if refused && bus.is_broadcast(route.address) { Err(Refusal::Broadcast) } else { Ok(()) }
    }
}

/// `maps` are those of the unit that is asked.
fn split(
    mut maps: Vec<&(Map, Route)>,
    listener: &Listener,
    asked: &rules::Access<'_>,
) -> Result<Vec<Part>, Refusal> {
    check_access(listener, asked)?;
    let table = map::table(asked.pdu).ok_or(Refusal::MapFunction)?;
    match check_form(listener, true, asked.pdu) {
        Err(Refusal::Malformed) => return Err(Refusal::MapMalformed),
        checked => checked?,
    }
    maps.retain(|(map, _)| map.table == table);
    map::split(&maps, asked.pdu)
}

fn check_access(listener: &Listener, asked: &rules::Access<'_>) -> Result<(), Refusal> {
    match &listener.rules {
        _ if listener.read_only && !request::is_read(asked.pdu) => Err(Refusal::ReadOnly),
        Some(rules) if !rules::grant(rules, asked) => Err(Refusal::Rules),
        _ => Ok(()),
    }
}

fn check_form(listener: &Listener, strict: bool, pdu: &[u8]) -> Result<(), Refusal> {
    // An RTU frame's checksum shows that its sender meant this length.
    let has_mbap = matches!(listener.protocol, Protocol::Tcp | Protocol::Tls | Protocol::Udp);
    let malformed = strict && !request::is_well_formed(pdu);
    if request::lacks_data(pdu) || malformed && has_mbap && request::is_misframed(pdu) {
        return Err(Refusal::WrongLength);
    }
    if malformed { Err(Refusal::Malformed) } else { Ok(()) }
}

/// The exception code that tells a client of `refusal`.
pub fn exception_for(refusal: Refusal) -> u8 {
    match refusal {
        Refusal::ReadOnly
        | Refusal::Rules
        | Refusal::MapFunction
        | Refusal::StatusFunction
        | Refusal::ListenOnly => exception::ILLEGAL_FUNCTION,
        Refusal::BitOffsets | Refusal::MapOffsets | Refusal::StatusOffsets => {
            exception::ILLEGAL_ADDRESS
        }
        Refusal::Malformed | Refusal::WrongLength | Refusal::MapMalformed => {
            exception::ILLEGAL_VALUE
        }
        Refusal::NoRoute | Refusal::Broadcast => exception::PATH_UNAVAILABLE,
    }
}
