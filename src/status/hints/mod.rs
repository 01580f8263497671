//! Says what the figures point at. Each hint is a function of the report alone.

mod line;
mod slaves;

#[cfg(test)]
mod tests;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::report::{Bus, Episode, Hint, Listener, Report, Severity, Slave};
use super::ring::MINUTE;
use crate::exchange::Rejection;

const MOST_HINTS: usize = 24;
/// So many faults in a minute are a pattern.
const OFTEN: u64 = 3;
const SERIAL_MASTER: [Rejection; 4] =
    [Rejection::Late, Rejection::Superseded, Rejection::Damaged, Rejection::Echo];
const DAY: u64 = 86_400;
const EXPIRY_NOTICE_DAYS: u64 = 30;

pub fn find(report: &Report, date: SystemTime) -> Vec<Hint> {
    let mut hints = Vec::new();
    for bus in &report.buses {
        let found = match &bus.error {
            // All else follows from that.
            Some(why) => vec![error("port_down", "The serial port is not open", &**why)],
            None => slaves::find(bus).into_iter().chain(line::find(bus, &report.faults)).collect(),
        };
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

fn listener_down(Listener { name, address, error: why, .. }: &Listener) -> Option<Hint> {
    let why = why.as_deref()?;
    Some(if address.socket().is_some() {
        let advice = format!("{}. If that lasts, correct its `address`.", capitalised(why));
        error("listener_down", format!("Listener {name} takes no clients yet"), advice)
    } else {
        error("listener_down", format!("Listener {name} has no port"), format!("{why}."))
    })
}

fn certificate(listener: &Listener, date: SystemTime) -> Option<Hint> {
    let (name, now) = (&listener.name, date.duration_since(UNIX_EPOCH).ok()?.as_secs());
    let advice = "Renew it, and reload the gateway.";
    match listener
        .certificate_expiry_timestamp_seconds?
        .checked_sub(now)
        .map(|left| left.div_ceil(DAY))
    {
        None => {
            let finding = format!("A certificate of listener {name} has expired");
            Some(error("certificate", finding, advice))
        }
        Some(days @ ..=EXPIRY_NOTICE_DAYS) => {
            let finding =
                format!("A certificate of listener {name} expires within {}", many(days, "day"));
            Some(warning("certificate", finding, advice))
        }
        Some(_) => None,
    }
}

/// A client that the gateway itself refuses sees only an exception or a closed connection.
fn turned_away(episode: &Episode) -> Option<Hint> {
    let (listener, detail) = (episode.listener.as_ref()?, episode.detail.as_deref()?);
    if let Some(reason) = SERIAL_MASTER.into_iter().find(|it| it.label() == episode.kind) {
        let finding = format!("Listener {listener} has trouble with its serial master");
        let matters = goes_on(episode) && (reason != Rejection::Damaged || episode.count >= OFTEN);
        return matters.then(|| warning("serial_master", finding, format!("It {detail}.")));
    }
    let client = episode.client.as_ref().map_or("a client".to_owned(), |client| client.host());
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

fn about(slave: &Slave, hint: Hint) -> Hint {
    Hint { address: Some(slave.address), ..hint }
}

/// A slave's name at the start of a sentence. A configured one keeps its spelling.
fn title(slave: &Slave) -> String {
    match &slave.name {
        Some(name) => format!("{name} (address {})", slave.address),
        None => format!("Address {}", slave.address),
    }
}

fn speed(bus: &Bus) -> String {
    format!("{} {}", bus.baud, bus.mode)
}

fn many(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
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
    match needed.next_multiple_of(step) {
        millis if millis % 1000 == 0 => format!("{}s", millis / 1000),
        millis => format!("{millis}ms"),
    }
}
