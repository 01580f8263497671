//! Hints about the line itself: damage, noise, the port's settings, and its load.

use super::super::report::{BusReport, Denial, Episode, Hint, SlaveReport};
use super::{OFTEN, about, capitalised, error, goes_on, many, speed, title, warning};
use crate::config::Medium;
use crate::exchange::Fault;
use crate::exchange::advice::network_advice;

const CRC_LINE: &str = "crc_line";
/// With random arrivals, a request then waits about three transactions.
const NEARLY_FULL: f64 = 0.85;
const DAMAGE: [Fault; 2] = [Fault::Crc, Fault::Truncated];
const TERMINATE: &str = "Check termination and bias: 120 Ω at both ends of the cable and nowhere \
                         else, bias resistors at one place, and a common ground.";

pub fn find(bus: &BusReport, episodes: &[Episode]) -> Vec<Hint> {
    wiring(bus).into_iter().chain(load(bus, episodes)).collect()
}

/// The hints that hold whoever the master is.
pub fn wiring(bus: &BusReport) -> Vec<Hint> {
    let mut hints = port(bus);
    // Until a slave has answered, the hint about that covers all damage.
    if bus.last_answer_seconds_ago.is_some() {
        let damage = damage(bus);
        let noise = noise(bus).filter(|_| damage.iter().all(|hint| hint.kind != CRC_LINE));
        hints.extend(damage.into_iter().chain(noise).chain(characters(bus)));
    }
    hints
}

/// `serial`, or on a network the log's advice about this fault.
fn for_link(bus: &BusReport, fault: Fault, serial: &str) -> String {
    let cure = network_advice(fault, bus.link);
    cure.map_or(serial.to_owned(), |(_, cure)| format!("{}.", capitalised(cure)))
}

fn damaged(slave: &SlaveReport) -> u64 {
    slave.recent.faults.of(&DAMAGE)
}

fn heard(slave: &SlaveReport) -> u64 {
    damaged(slave) + slave.recent.replies
}

/// Damage that all slaves share is the line's, and damage that one has alone is that slave's.
fn damage(bus: &BusReport) -> Vec<Hint> {
    let (hit, spared): (Vec<&SlaveReport>, Vec<&SlaveReport>) =
        bus.slaves.iter().filter(|slave| heard(slave) > 0).partition(|slave| damaged(slave) > 0);
    let sum = |slaves: &[&SlaveReport], of: fn(&SlaveReport) -> u64| {
        slaves.iter().map(|s| of(s)).sum::<u64>()
    };
    let (bad, of_hit, clean) = (sum(&hit, damaged), sum(&hit, heard), sum(&spared, heard));
    if bad < OFTEN {
        return Vec::new();
    }
    let count = |kind| bus.recent.faults.of(&[kind]);
    if count(Fault::Truncated) > count(Fault::Crc) || bus.link == Medium::Tcp {
        let serial = "If a slave or a USB adapter pauses within a frame, raise `byte_timeout`. \
                      Otherwise check the cable and `direction`.";
        let advice = for_link(bus, Fault::Truncated, serial);
        return vec![warning(
            "truncated",
            format!("{bad} replies were cut off in the last minute"),
            advice,
        )];
    }
    // The others count as spared only if, at the same rate, they would have had errors by now.
    let others_are_spared = clean * bad >= OFTEN * of_hit;
    if others_are_spared && hit.len() <= 2 && hit.len() <= spared.len() {
        let advice = "The other slaves' replies are intact, so check this one's wires, its stub and \
                      its ground, and that no second slave has its address.";
        let own = |slave: &&SlaveReport| {
            let (name, bad, all) = (title(slave), damaged(slave), heard(slave));
            let finding = format!("{name} has CRC errors of its own, in {bad} of {all} replies");
            (bad > 1).then(|| about(slave, warning("crc_slave", finding, advice)))
        };
        return hit.iter().filter_map(own).collect();
    }
    let from = match (hit.len(), spared.len()) {
        (1, 0) => "the only slave in use".to_owned(),
        (_, 0) => "every slave".to_owned(),
        (hit, spared) => format!("{hit} of {} slaves", hit + spared),
    };
    let advice =
        format!("{bad} of {} replies were damaged in the last minute. {TERMINATE}", of_hit + clean);
    vec![warning(CRC_LINE, format!("The line is noisy: CRC errors from {from}"), advice)]
}

fn noise(bus: &BusReport) -> Option<Hint> {
    let runs = bus.recent.faults.of(&[Fault::Noise]);
    let what = if bus.link == Medium::Serial { "The line is noisy: stray" } else { "Stray" };
    let finding = format!("{what} bytes came {runs} times in the last minute");
    (runs >= OFTEN).then(|| warning("noise", finding, for_link(bus, Fault::Noise, TERMINATE)))
}

fn characters(bus: &BusReport) -> Option<Hint> {
    let count = bus.recent.faults.of(&[Fault::Framing, Fault::Parity]);
    let finding = format!("The UART received {count} bad characters in the last minute");
    let advice = format!("Check that every slave uses {}, and check the cable.", speed(bus));
    (count >= OFTEN).then(|| warning("characters", finding, advice))
}

fn port(bus: &BusReport) -> Vec<Hint> {
    let (notices, count) = (&bus.notices, |kind| bus.recent.faults.of(&[kind]));
    let hints = [
        notices.hears_itself.then(|| {
            let advice =
                "Set `echo = true`. Until then, a write can look confirmed when it is not.";
            error("echo", "The port hears its own requests", advice)
        }),
        notices.shared_with.as_ref().map(|holder| {
            let advice = "It may take replies away. Stop it, and restart the gateway.";
            error("port_shared", format!("{holder} had the port open before the gateway"), advice)
        }),
        notices
            .speed_refused
            .as_deref()
            .map(|why| error("speed_refused", "The port cannot do a slave's own speed", why)),
        (count(Fault::Jammed) > 0).then(|| {
            let advice = "Look for a second master, a slave that keeps sending, or swapped wires.";
            let advice = for_link(bus, Fault::Jammed, advice);
            error("jammed", "The line does not fall silent, so requests cannot be sent", advice)
        }),
        (count(Fault::Mismatch) >= OFTEN).then(|| {
            let advice = "Look for a second master, or two slaves with one address.";
            let advice = for_link(bus, Fault::Mismatch, advice);
            warning("mismatch", "Intact frames arrive that do not fit the request", advice)
        }),
        (count(Fault::Overrun) > 0).then(|| {
            let advice = "Lower `baud`, or use a UART with a deeper FIFO than a Pi's mini UART.";
            warning("overrun", "The UART loses characters", advice)
        }),
    ];
    hints.into_iter().flatten().collect()
}

fn load(bus: &BusReport, episodes: &[Episode]) -> Option<Hint> {
    let is_busy = |e: &&Episode| {
        e.cause == Some(Denial::Busy)
            && e.address.is_none()
            && e.bus.as_ref() == Some(&bus.name)
            && goes_on(e)
    };
    let timeouts = bus.recent.faults.of(&[Fault::Timeout]);
    let advice = if timeouts > bus.recent.replies {
        "Most requests end in a timeout, and each holds the line that long. Stop asking slaves \
         that are not there, or lower `timeout`."
    } else if bus.link == Medium::Tcp {
        "Poll less often, or let `cache` and `read_ahead` save requests. The clients' shares show \
         who asks most."
    } else {
        "Poll less often, raise `baud`, or let `cache` and `read_ahead` save transactions. \
         The clients' shares show who asks most."
    };
    let line = if bus.link == Medium::Tcp { "connection" } else { "line" };
    if let Some(Episode { count, .. }) = episodes.iter().find(is_busy) {
        let finding = format!("{} found no room on the {line} in time", many(*count, "request"));
        return Some(error("line_full", finding, advice));
    }
    // Reading ahead gives way to any client.
    let load = bus.load.load.0 - bus.load.background_load.0;
    let finding = format!("The {line} is nearly full: busy {:.0}% of the time", load * 100.0);
    (load >= NEARLY_FULL).then(|| warning("line_nearly_full", finding, advice))
}
