//! Says what the figures point at. Each hint is a function of the report alone.
//!
//! To add one, write that function in the file of its subject, and list it in that file's `find`:
//! [`slaves`] (which also lists those of [`habits`]), [`line`], [`link`] or [`listening`]. Then give its kind a row in
//! `docs/troubleshooting.md`, and test its cure in `src/bus/tests/cures/`. Counts of
//! replies and faults are in the report's `recent` and `total`. If it lacks a
//! fact about a slave, add it to `exchange::Snapshot`, which `bus/slaves/record.rs` fills in.

mod habits;
mod line;
mod link;
mod listening;
mod slaves;

#[cfg(test)]
mod tests;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::report::{
    BusReport, Denial, Episode, Hint, ListenerReport, Report, Severity, SlaveReport,
};
use crate::config::Medium;
use crate::exchange::{EXPIRY_NOTICE, MINUTE, PERSISTENT, Refusal, Rejection};

/// More than a screen holds.
const MOST_HINTS: usize = 24;
/// So many faults in a minute are a pattern.
const OFTEN: u64 = PERSISTENT as u64;
const SERIAL_MASTER: [Rejection; 5] = [
    Rejection::Late,
    Rejection::Superseded,
    Rejection::Damaged,
    Rejection::Echo,
    Rejection::DeniedEcho,
];
const DAY: u64 = 86_400;
const EXPIRY_NOTICE_DAYS: u64 = EXPIRY_NOTICE.as_secs() / DAY;

pub fn find(report: &Report, date: SystemTime) -> Vec<Hint> {
    let mut hints = Vec::new();
    for bus in &report.buses {
        let found = of_bus(bus, &report.faults);
        hints.extend(found.into_iter().map(|hint| Hint { bus: Some(bus.name.clone()), ..hint }));
    }
    hints.extend(report.reload_error.as_deref().map(|why| {
        error("reload_failed", "The last reload failed, so the old configuration stays", why)
    }));
    for listener in &report.listeners {
        hints.extend(listener_down(listener).into_iter().chain(certificate(listener, date)));
    }
    hints.extend(report.faults.iter().filter_map(turned_away));
    hints.sort_by_key(|hint| hint.severity);
    hints.truncate(MOST_HINTS);
    hints
}

fn of_bus(bus: &BusReport, episodes: &[Episode]) -> Vec<Hint> {
    // All else follows from a link that is down, or on which no reply can be understood.
    match link::unusable(bus).or_else(|| listening::other_master(bus)) {
        Some(cause) => vec![cause],
        None if bus.listen_only => listening::find(bus),
        None => [slaves::find(bus), link::find(bus), line::find(bus, episodes)]
            .into_iter()
            .flatten()
            .collect(),
    }
}

/// The hints about the requests that `slave` misses or refuses.
pub fn news(bus: &str, link: Medium, slave: &SlaveReport) -> Vec<Hint> {
    let hints = habits::misses(link, slave)
        .into_iter()
        .chain(habits::ignores(slave))
        .chain(habits::refuses_form(slave));
    hints.map(|hint| Hint { bus: Some(bus.into()), ..about(slave, hint) }).collect()
}

fn listener_down(
    ListenerReport { name, address, error: why, .. }: &ListenerReport,
) -> Option<Hint> {
    let why = why.as_deref()?;
    Some(if address.socket().is_some() {
        let advice = format!("{}. If that lasts, correct its `address`.", capitalised(why));
        error("listener_down", format!("Listener {name} takes no clients yet"), advice)
    } else {
        error("listener_down", format!("Listener {name} has no port"), format!("{why}."))
    })
}

fn certificate(listener: &ListenerReport, date: SystemTime) -> Option<Hint> {
    let (name, now) = (&listener.name, date.duration_since(UNIX_EPOCH).ok()?.as_secs());
    let advice = "Renew it, and reload the gateway.";
    let Some(left) = listener.certificate_expiry_timestamp_seconds?.checked_sub(now) else {
        let finding = format!("A certificate of listener {name} has expired");
        return Some(error("certificate", finding, advice));
    };
    let days = left.div_ceil(DAY);
    let finding = format!("A certificate of listener {name} expires within {}", many(days, "day"));
    (days <= EXPIRY_NOTICE_DAYS).then(|| warning("certificate", finding, advice))
}

/// A client that the gateway itself refuses sees only an exception or a closed connection.
fn turned_away(episode: &Episode) -> Option<Hint> {
    let (listener, detail) = (episode.listener.as_ref()?, episode.detail.as_deref()?);
    if let Some(Denial::Rejected(reason)) = episode.cause
        && SERIAL_MASTER.contains(&reason)
    {
        let finding = format!("Listener {listener} has trouble with its serial master");
        let matters = goes_on(episode) && (reason != Rejection::Damaged || episode.count >= OFTEN);
        return matters.then(|| warning("serial_master", finding, format!("It {detail}.")));
    }
    let client = episode.client.as_ref().map_or("a client".to_owned(), |client| client.host());
    let of_length = [
        Denial::Refused(Refusal::WrongLength),
        Denial::Rejected(Rejection::StreamLength),
        Denial::Rejected(Rejection::DatagramLength),
    ];
    if of_length.contains(&episode.cause?) {
        let finding = format!("Listener {listener} gets a wrong MBAP length from {client}");
        let advice = "Correct the client: the length must count the unit id and all bytes after \
                      it. No setting of the gateway cures this.";
        return goes_on(episode).then(|| warning("mbap_length", finding, advice));
    }
    let finding = match episode.unit {
        Some(unit) => format!("Listener {listener} refused a request from {client} to unit {unit}"),
        None => format!("Listener {listener} turned {client} away"),
    };
    goes_on(episode).then(|| warning("refused", finding, format!("It {detail}.")))
}

fn goes_on(episode: &Episode) -> bool {
    episode.last_seconds_ago.0 < MINUTE
}

fn warning(kind: &'static str, finding: impl Into<String>, advice: impl Into<String>) -> Hint {
    let (finding, advice) = (finding.into(), advice.into());
    Hint { kind, severity: Severity::Warning, bus: None, address: None, finding, advice }
}

fn error(kind: &'static str, finding: impl Into<String>, advice: impl Into<String>) -> Hint {
    Hint { severity: Severity::Error, ..warning(kind, finding, advice) }
}

fn about(slave: &SlaveReport, hint: Hint) -> Hint {
    Hint { address: Some(slave.address), ..hint }
}

/// A slave's name at the start of a sentence. A configured one keeps its spelling.
fn title(slave: &SlaveReport) -> String {
    match &slave.name {
        Some(name) => format!("{name} (address {})", slave.address),
        None => format!("Address {}", slave.address),
    }
}

/// Where a slave's own keys go.
fn table(slave: &SlaveReport) -> &'static str {
    if slave.name.is_some() { "its [slave] table" } else { "a [slave] table for it" }
}

/// Only for a bus with a line.
fn speed(bus: &BusReport) -> String {
    format!("{} {}", bus.baud.unwrap_or_default(), bus.mode.as_deref().unwrap_or_default())
}

/// Two digits are all that a mean of a few deserves, and they keep a sentence still.
fn roughly(time: Duration) -> String {
    let millis = time.as_millis().max(1);
    let step = 10_u128.pow(millis.ilog10().saturating_sub(1));
    match (millis + step / 2) / step * step {
        millis @ ..1000 => format!("{millis} ms"),
        millis => format!("{} s", millis as f64 / 1e3),
    }
}

/// As the configuration spells it.
fn spelt(time: Duration) -> String {
    match time.as_millis() {
        millis if millis % 1000 == 0 => format!("{}s", millis / 1000),
        millis => format!("{millis}ms"),
    }
}

fn many(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// At most `most` of `items`, which is what fits in a line on the page.
fn some_of(items: &[impl ToString], most: usize) -> String {
    let named: Vec<String> = items.iter().take(most).map(ToString::to_string).collect();
    named.join(", ") + if items.len() > most { " and more" } else { "" }
}

fn capitalised(text: &str) -> String {
    let mut characters = text.chars();
    characters.next().into_iter().flat_map(char::to_uppercase).chain(characters).collect()
}

/// A round timeout with at least a tenth to spare, as the configuration spells it.
fn timeout_for(slowest: Duration) -> String {
    let needed = (slowest.as_micros() * 11).div_ceil(10_000);
    let step = match needed {
        ..=100 => 10,
        101..=1000 => 50,
        _ => 500,
    };
    spelt(Duration::from_millis(needed.next_multiple_of(step) as u64))
}
