//! Cuts a request to a mapped unit into parts for its slaves, and joins their replies.

use bytes::Bytes;

use super::Route;
use crate::config::Map;
use crate::exchange::Refusal;
use crate::protocol::request::{self, Table};
use crate::protocol::{pack_bits, reply, unpack_bits};

/// An ordinary request to one slave.
#[derive(Clone, Debug)]
pub struct Part {
    pub route: Route,
    /// The slave's own unit id.
    pub unit: u8,
    pub pdu: Bytes,
    /// The client's items among those that it reads: how many come before them, and their count.
    skip: usize,
    count: usize,
}

impl Part {
    /// A request that goes to one slave as it is.
    pub fn whole(route: Route, unit: u8, pdu: Bytes) -> Self {
        Self { route, unit, pdu, skip: 0, count: 0 }
    }
}

/// The table that a request is about, if maps serve its function.
pub fn table(pdu: &[u8]) -> Option<Table> {
    match request::function(pdu) {
        1 | 5 | 15 => Some(Table::Coil),
        2 => Some(Table::Discrete),
        3 | 6 | 16 => Some(Table::Holding),
        4 => Some(Table::Input),
        _ => None,
    }
}

/// The parts of a well-formed request, by rising offset. `maps` are those of its unit and table.
pub fn split(maps: &[&(Map, Route)], pdu: &[u8]) -> Result<Vec<Part>, Refusal> {
    let span = request::spans(pdu).next().ok_or(Refusal::MapFunction)?;
    let (first, last) = span.offsets().into_inner();
    let (mut parts, mut next) = (Vec::new(), first);
    while next <= last {
        let (map, route) = (maps.iter())
            .find(|(map, _)| map.offsets.contains(&next) && (map.is_writable() || !span.writes))
            .ok_or(Refusal::MapOffsets)?;
        let skip = (next - map.offsets.start()) % map.items_in_one();
        // 2000 bits that begin inside a register touch one register more than a read can have.
        let most = u32::from(request::max_read(map.slave_table as u8)) * map.items_in_one() - skip;
        let count = (last.min(*map.offsets.end()) + 1 - next).min(most);
        let offset = map.at_slave(next) as u16;
        let pdu = if span.writes {
            write(pdu, offset, (next - first) as usize, count as usize)
        } else {
            let items = (skip + count).div_ceil(map.items_in_one());
            request::simple(map.slave_table as u8, offset, items as u16)
        };
        let whole = Part::whole(route.clone(), map.slave.unit, pdu.into());
        parts.push(Part { skip: skip as usize, count: count as usize, ..whole });
        next += count;
    }
    Ok(parts)
}

/// Writes `count` of the values in `whole`, from the one at `index` on, to `offset`.
fn write(whole: &[u8], offset: u16, index: usize, count: usize) -> Vec<u8> {
    let function = request::function(whole);
    let data = match function {
        15 => pack_bits(unpack_bits(&whole[6..]).skip(index).take(count)),
        16 => whole[6..][2 * index..2 * (index + count)].to_vec(),
        _ => return [&[function][..], &offset.to_be_bytes(), &whole[3..]].concat(),
    };
    request::multiple(function, offset, count as u16, &data)
}

/// The reply to `whole`, from each part's normal reply. `None` if a read's has another size than
/// the standard's, which `strict = false` lets through.
pub fn join<'a>(
    whole: &[u8],
    mut parts: impl Iterator<Item = (&'a Part, &'a [u8])>,
) -> Option<Bytes> {
    let function = request::function(whole);
    if !request::is_read(whole) {
        // Some slaves confirm a single write with the value that they took, not the one asked.
        let confirmed = parts.next().filter(|(part, reply)| {
            matches!(function, 5 | 6) && reply.len() == 5 && reply[..3] == part.pdu[..3]
        });
        let value = confirmed.map_or(&whole[3..5], |(_, reply)| &reply[3..]);
        return Some([&whole[..3], value].concat().into());
    }
    let (mut bits, mut data) = (Vec::new(), Vec::new());
    for (Part { pdu, skip, count, .. }, reply) in parts {
        let items = reply.get(2..).filter(|_| reply[0] == pdu[0] && reply::fits(pdu, reply))?;
        match (function, pdu[0]) {
            (3 | 4, _) => data.extend(items),
            (_, 3 | 4) => {
                let low_byte_first: Vec<u8> =
                    items.chunks(2).flat_map(|it| [it[1], it[0]]).collect();
                bits.extend(unpack_bits(&low_byte_first).skip(*skip).take(*count));
            }
            _ => bits.extend(unpack_bits(items).take(*count)),
        }
    }
    data.extend(pack_bits(bits));
    Some([&[function, data.len() as u8], &data[..]].concat().into())
}
