//! Hints about a bus's link: a port or a connection that is down, stalls, or carries the wrong frames.

use super::super::report::{BusReport, Hint, Severity};
use super::{error, warning};
use crate::config::Medium;
use crate::exchange::{Fault, Outage, Quirk, SlaveState};

/// The one cause of all that fails on this bus, if there is one.
pub fn unusable(bus: &BusReport) -> Option<Hint> {
    if let (Some(outage), Some(why)) = (bus.outage, bus.error.as_deref()) {
        let finding = match outage {
            Outage::Port | Outage::Held => "The serial port is not open",
            Outage::Unresolved => "The device's name does not resolve",
            Outage::Unreachable => "The device is unreachable",
            Outage::Refused => "The device refuses the connection",
            Outage::HangsUp => "The device hangs up",
            Outage::OwnListener => "The bus leads to this gateway itself",
        };
        return Some(error(outage.label(), finding, why));
    }
    // Waiting for an echo that never comes makes every slave look dead.
    let none_works = bus.slaves.iter().all(|slave| slave.state != SlaveState::Up);
    if let Some(hint) = echo_missing(bus).filter(|_| none_works) {
        return Some(Hint { severity: Severity::Error, ..hint });
    }
    let (speaks, scheme) = match bus.link {
        Medium::Tcp => ("RTU frames", "rtu-over-tcp"),
        Medium::RtuOverTcp | Medium::Serial => ("Modbus TCP", "tcp"),
    };
    has(bus, Quirk::Framing).then(|| {
        let place = bus.device.split_once("://").map_or("", |(_, place)| place);
        // Only `tcp://` has a default port.
        let has_port = place.rsplit(']').next().is_some_and(|end| end.contains(':'));
        let port = if has_port { "" } else { ":502" };
        let advice =
            format!("Set `device = \"{scheme}://{}{port}\"`.", place.trim_end_matches('/'));
        error("wrong_framing", format!("The device answers in {speaks}"), advice)
    })
}

pub fn find(bus: &BusReport) -> Vec<Hint> {
    let ids = has(bus, Quirk::TransactionIds).then(|| {
        let advice = "Set `transaction_ids = \"ignore\"` on the bus.";
        error("transaction_ids", "The device returns wrong transaction ids", advice)
    });
    ids.into_iter().chain(echo_missing(bus)).chain(stalled(bus)).collect()
}

fn echo_missing(bus: &BusReport) -> Option<Hint> {
    let advice = "If the adapter does not hear itself, set `echo = false`. \
                  If it does, something else was sending at the same time.";
    (bus.recent.faults.of(&[Fault::Echo]) > 0)
        .then(|| warning("echo_missing", "Requests do not come back as they were sent", advice))
}

fn has(bus: &BusReport, quirk: Quirk) -> bool {
    bus.slaves.iter().any(|slave| slave.record.quirks.contains(&quirk))
}

fn stalled(bus: &BusReport) -> Option<Hint> {
    let (finding, advice) = match bus.link {
        Medium::Serial => (
            "The port received nothing until it was opened again",
            "Some USB adapters stop receiving without an error. If this recurs, try another USB \
             cable, power supply or adapter.",
        ),
        Medium::RtuOverTcp | Medium::Tcp => (
            "The connection stalled, and a new one worked",
            "If this recurs, check the network and the device's firmware. The gateway replaces \
             a connection after `offline_after` requests without a reply.",
        ),
    };
    // A few ignored requests in a row are silence too.
    let is_explained = bus.slaves.iter().any(|slave| slave.record.diagnosis != Default::default());
    (bus.had_stalled && !is_explained).then(|| warning("reopened", finding, advice))
}
