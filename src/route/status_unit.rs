//! The status unit: discrete input N and input register N tell of the slave behind unit N.

use std::ops::RangeInclusive;

use bytes::Bytes;

use super::Route;
use crate::exchange::{Refusal, Sighting};
use crate::protocol::{pack_bits, request};

const DISCRETE_INPUTS: u8 = 2;
const INPUT_REGISTERS: u8 = 4;

/// A read of the status unit.
#[derive(Debug)]
pub struct StatusRead {
    pub function: u8,
    /// For each offset, the slaves behind that unit. A mapped unit has several.
    pub slaves: Vec<Vec<Route>>,
}

/// The units that `pdu` asks about.
pub fn units(pdu: &[u8]) -> Result<RangeInclusive<u8>, Refusal> {
    if ![DISCRETE_INPUTS, INPUT_REGISTERS].contains(&request::function(pdu)) {
        return Err(Refusal::StatusFunction);
    }
    let extent = request::spans(pdu).next().filter(|_| request::is_well_formed(pdu));
    let (first, last) = extent.ok_or(Refusal::MapMalformed)?.offsets().into_inner();
    let unit = |offset: u32| u8::try_from(offset).map_err(|_| Refusal::StatusOffsets);
    Ok(unit(first)?..=unit(last)?)
}

impl StatusRead {
    /// A unit of several slaves is as well as the worst of them.
    pub fn reply(&self, sighting: impl Fn(&Route) -> Sighting) -> Bytes {
        let is_there = |slaves: &Vec<Route>| {
            !slaves.is_empty() && slaves.iter().all(|slave| sighting(slave).is_there)
        };
        let seconds = |slave| sighting(slave).age.and_then(|age| age.as_secs().try_into().ok());
        let data = if self.function == DISCRETE_INPUTS {
            pack_bits(self.slaves.iter().map(is_there))
        } else {
            let ages = self.slaves.iter().map(|slaves| {
                slaves
                    .iter()
                    .map(|slave| seconds(slave).unwrap_or(u16::MAX))
                    .max()
                    .unwrap_or(u16::MAX)
            });
            ages.flat_map(u16::to_be_bytes).collect()
        };
        [&[self.function, data.len() as u8][..], &data].concat().into()
    }
}
