//! Hints about a line that has another master: on a listen-only bus, and on one that should be.

use std::ops::Range;

use super::super::overheard::PollReport;
use super::super::report::{BusReport, Hint};
use super::{OFTEN, about, error, line, roughly, some_of, speed, spelt, title, warning};
use crate::config::{Keyword, Medium, Ranges};
use crate::exchange::{Fault, round_up};
use crate::protocol::request::{self, Table};

/// On a bus that we master.
pub fn other_master(bus: &BusReport) -> Option<Hint> {
    let (address, ask) = bus.rival?;
    let finding = format!("Another master is on the line: it asks address {address} for {ask}");
    let advice = "Two masters damage each other's frames. Remove it, or set `listen_only = true` \
                  and a `cache` on this bus, to serve what it reads without sending.";
    Some(error("other_master", finding, advice))
}

/// All hints for a listen-only bus whose link is open.
pub fn find(bus: &BusReport) -> Vec<Hint> {
    if let Some(hint) = wrong_speed(bus) {
        return vec![hint];
    }
    let dead = bus.slaves.iter().filter(|slave| slave.record.is_mute).map(|slave| {
        let finding = format!("{} does not answer its master", title(slave));
        let advice = "Check its power and wires. If the master does get its values, check that \
                      the gateway is on the pair of wires that carries the replies.";
        about(slave, warning("slave_offline", finding, advice))
    });
    not_overheard(bus).into_iter().chain(dead).chain(line::wiring(bus)).collect()
}

fn wrong_speed(bus: &BusReport) -> Option<Hint> {
    let garbage = bus.recent.faults.of(&[Fault::Noise, Fault::Framing, Fault::Parity]);
    // Now and then, garbage passes for a request.
    let requests = bus.recent.faults.of(&[Fault::Timeout, Fault::Crc]);
    let (finding, advice) = match bus.link {
        Medium::Serial => (
            format!("Bytes arrive, but they make no exchange at {}", speed(bus)),
            "Set `baud`, `mode` and `framing` to the master's. With the gateway stopped, \
             `rtugate scan --listen` finds the speed without sending. If they are right, swap A \
             and B, and check the bias.",
        ),
        Medium::RtuOverTcp | Medium::Tcp => (
            "Bytes arrive, but they make no exchange".to_owned(),
            "Set the master's speed in the converter, and make that transparent. Check `framing`, \
             A and B, and the bias.",
        ),
    };
    (bus.recent.replies == 0 && garbage >= OFTEN * (requests + 1))
        .then(|| error("wrong_speed", finding, advice))
}

fn not_overheard(bus: &BusReport) -> Option<Hint> {
    let (address, read) = bus.asked_in_vain.as_ref()?;
    let (_, table) = *Table::WORDS.iter().find(|(_, it)| *it as u8 == request::function(read))?;
    let offsets = request::spans(read).next()?.offsets();
    let wanted = *offsets.start()..offsets.end() + 1;
    let answered = || bus.polls.iter().filter(|poll| poll.replies > 0);
    let own: Vec<&PollReport> = answered().filter(|poll| poll.address == *address).collect();
    let reading = |offset| {
        own.iter().filter(move |poll| poll.table == table && range(poll).contains(&offset))
    };
    let asked = format!("A client asks address {address} for {}", items(table, &wanted));
    let hint = if wanted.clone().all(|offset| reading(offset).next().is_some()) {
        let period = |offset| reading(offset).filter_map(|poll| poll.period_seconds).min();
        let advice = match wanted.clone().filter_map(period).max() {
            Some(period) => format!(
                "The master reads it about every {}. Allow for a missed reply or two with at least \
                 `cache = \"{}\"`. What the master writes is unknown until it reads that again.",
                roughly(period.0),
                spelt(round_up(period.0 * 3))
            ),
            None => "The master has read it only once. Raise `cache`.".to_owned(),
        };
        warning("not_fresh", format!("{asked}, of which there is no fresh value"), advice)
    } else {
        let advice = if !own.is_empty() {
            let ranges: Vec<_> = own.iter().map(|poll| items(poll.table, &range(poll))).collect();
            format!("Ask for what the master reads there: {}.", some_of(&ranges, 6))
        } else if answered().next().is_some() {
            let mut addresses: Vec<u8> = answered().map(|poll| poll.address).collect();
            addresses.dedup();
            format!("The master gets values only from address {}.", some_of(&addresses, 6))
        } else {
            "No value has been overheard yet. Check that the master is running, and that A and B \
             are connected."
                .to_owned()
        };
        warning("not_overheard", format!("{asked}, which has not been overheard"), advice)
    };
    Some(Hint { address: Some(*address), ..hint })
}

fn range(poll: &PollReport) -> Range<u32> {
    u32::from(poll.offset)..u32::from(poll.offset) + u32::from(poll.count)
}

/// In the words of `rtugate read`.
fn items(table: Table, offsets: &Range<u32>) -> String {
    format!("{} {}", table.word(), Ranges::from(offsets.start..=offsets.end - 1))
}
