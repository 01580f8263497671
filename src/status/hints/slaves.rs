//! Hints about who answers: a dead slave or a dead bus, and slow or forgetful slaves.

use super::super::report::{Bus, Hint, Slave, State};
use super::{OFTEN, about, error, speed, timeout_for, title, warning};
use crate::exchange::Fault;

/// More slaves than this with one trouble share a hint.
const MOST_SINGLY: usize = 3;
const MOST_NAMED: usize = 8;

pub fn find(bus: &Bus) -> Vec<Hint> {
    if let Some(hint) = dead_bus(bus) {
        return vec![hint];
    }
    let each = |hint: fn(&Bus, &Slave) -> Option<Hint>| {
        bus.slaves.iter().filter_map(|slave| Some(about(slave, hint(bus, slave)?))).collect()
    };
    let slowest =
        bus.slaves.iter().filter_map(|slave| Some(slave.timeout_ms.0 + slave.late_ms?.max.0));
    let raise =
        format!("Raise their `timeout` to {}.", timeout_for(slowest.max().unwrap_or_default()));
    let shared = "Check what they share: a power supply, a branch of the cable, a speed.";
    [
        together(each(dead), "do not answer", shared),
        together(each(slow), "are slow, and reply after their timeout", &raise),
        together(each(nearly_late), "reply just before their timeout", "Raise their `timeout`."),
        together(
            each(forgetful),
            "miss some requests",
            "Check the cable, or set a `gap` such as 20ms.",
        ),
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn together(mut hints: Vec<Hint>, finding: &str, advice: &str) -> Vec<Hint> {
    if hints.len() <= MOST_SINGLY {
        return hints;
    }
    let addresses = hints.iter().filter_map(|hint| hint.address).take(MOST_NAMED);
    let list = addresses.map(|address| address.to_string()).collect::<Vec<_>>().join(", ");
    let more = if hints.len() > MOST_NAMED { " and more" } else { "" };
    let finding = format!("{} slaves {finding}: addresses {list}{more}", hints.len());
    vec![Hint { address: None, finding, advice: advice.to_owned(), ..hints.swap_remove(0) }]
}

fn dead_bus(bus: &Bus) -> Option<Hint> {
    let (faults, speed) = (&bus.recent.faults, speed(bus));
    let offline = || bus.slaves.iter().filter(|slave| slave.state == State::Offline);
    let Some(last_answer) = bus.last_answer_seconds_ago else {
        let garbage = [Fault::Crc, Fault::Truncated, Fault::Noise, Fault::Framing, Fault::Parity];
        if faults.of(&garbage) >= OFTEN {
            let advice = format!(
                "Check that the slaves use {speed} (`baud` and `mode`), that A and B are not \
                 swapped, and that no two slaves have one address."
            );
            return Some(error("bus_garbled", "Bytes arrive, but never an intact reply", advice));
        }
        let advice = format!(
            "Check the slaves' power, that A and B are not swapped, that the slaves use {speed}, \
             and `direction`. With the gateway stopped, `rtugate scan` finds addresses and speeds."
        );
        let asked = faults.of(&[Fault::Timeout]) > 0 || offline().next().is_some();
        return asked.then(|| error("bus_silent", "No slave has ever answered", advice));
    };
    // A slave that answered an hour ago, and was not asked since, proves nothing about the cable.
    let known = || offline().filter(|slave| slave.last_answer_seconds_ago.is_some());
    let since_then = known().filter(|slave| slave.silent_for < Some(last_answer)).count();
    let all = bus.slaves.iter().all(|slave| matches!(slave.state, State::Offline | State::Unknown));
    let advice = "They all fell silent, so look at what they share: the cable at the gateway's \
                  end, the adapter, and their power supply.";
    (since_then >= 2 || all && known().count() >= 2)
        .then(|| error("bus_silent", "No slave answers any more", advice))
}

fn dead(bus: &Bus, slave: &Slave) -> Option<Hint> {
    if slave.state != State::Offline {
        return None;
    }
    let others = bus.slaves.iter().any(|other| other.state == State::Up);
    let check = if others { "Others answer, so check" } else { "Check" };
    let (finding, advice) = match slave.last_answer_seconds_ago {
        Some(_) => ("has stopped answering", format!("{check} its power and its wires.")),
        None => (
            "is dead: it has never answered",
            format!("{check} its power, its wires, its address, and that it uses {}.", speed(bus)),
        ),
    };
    Some(error("slave_offline", format!("{} {finding}", title(slave)), advice))
}

fn slow(_: &Bus, slave: &Slave) -> Option<Hint> {
    let late = slave.late_ms.filter(|_| slave.state == State::Slow)?;
    // Two digits are all that a mean of a few replies deserves, and they keep the sentence still.
    let millis = late.mean.0.as_millis().max(1);
    let step = 10_u128.pow(millis.ilog10().saturating_sub(1));
    let (name, about) = (title(slave), (millis + step / 2) / step * step);
    let finding = format!("{name} is slow: replies arrive about {about} ms after the timeout");
    Some(warning("slave_slow", finding, raise(slave, slave.timeout_ms.0 + late.max.0)))
}

fn nearly_late(_: &Bus, slave: &Slave) -> Option<Hint> {
    let slowest = slave.response_ms.filter(|_| slave.state == State::Up)?.max.0;
    let finding =
        format!("{} takes up to {} ms, close to its timeout", title(slave), slowest.as_millis());
    (slowest * 11 > slave.timeout_ms.0 * 10)
        .then(|| warning("slave_nearly_late", finding, raise(slave, slowest)))
}

fn raise(slave: &Slave, slowest: std::time::Duration) -> String {
    let (old, new) = (slave.timeout_ms.0.as_millis(), timeout_for(slowest));
    let place =
        if slave.name.is_some() { "its [slave] table" } else { "a [slave] table or the bus" };
    format!("Raise `timeout` to {new} in {place}. It is {old}ms now.")
}

fn forgetful(_: &Bus, slave: &Slave) -> Option<Hint> {
    let misses = slave.recent.faults.of(&[Fault::Timeout]);
    let finding =
        format!("{} missed {misses} of {} requests", title(slave), misses + slave.recent.replies);
    let advice = "It may need a longer pause before a request: set its `gap` to 20ms. \
                  Otherwise requests reach it damaged: check its wires.";
    (matches!(slave.state, State::Up | State::Silent) && u64::from(slave.comebacks) >= OFTEN)
        .then(|| warning("slave_misses", finding, advice))
}
