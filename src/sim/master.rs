//! The demo's other master, which polls the demo's devices for a listen-only bus to overhear.

use std::time::Duration;

use super::devices::DemoDevices;
use super::line::Burst;
use crate::protocol::{request, rtu};

/// Address, function, offset and count. They cover all that the demo's own clients ask.
const READS: [(u8, u8, u16, u16); 7] = [
    (1, 1, 0, 4),
    (1, 2, 0, 4),
    (2, 1, 0, 4),
    (2, 2, 0, 12),
    (3, 3, 1, 1),
    (4, 4, 0, 8),
    (5, 2, 0, 64),
];
/// The demo's silences, well over t3.5 and short enough to keep its page lively.
const BEFORE_REQUEST: Duration = Duration::from_millis(40);
const BEFORE_REPLY: Duration = Duration::from_millis(10);

/// One round of requests, each with its reply.
pub fn round(devices: &mut DemoDevices, now: Duration) -> Vec<Burst> {
    let mut bursts = Vec::new();
    for (address, function, offset, count) in READS {
        let bytes = rtu::encode(address, &request::simple(function, offset, count));
        let reply = devices.answer(&bytes, now);
        bursts.push(Burst { silence: BEFORE_REQUEST, bytes });
        bursts.extend(reply.map(|bytes| Burst { silence: BEFORE_REPLY, bytes }));
    }
    bursts
}
