//! Hints about who answers: a dead slave or a dead bus, and slow slaves.

use std::time::Duration;

use super::super::report::{BusReport, Hint, SlaveReport, Waited};
use super::{
    OFTEN, about, capitalised, error, habits, roughly, some_of, speed, spelt, timeout_for, title,
    warning,
};
use crate::config::Medium;
use crate::exchange::advice::OWED_REPLY;
use crate::exchange::{Fault, MINUTE, Pattern, SlaveState, Wait};

/// More slaves than this with one trouble share a hint.
const MOST_SINGLY: usize = 3;

pub fn find(bus: &BusReport) -> Vec<Hint> {
    if let Some(hint) = dead_bus(bus) {
        return vec![hint];
    }
    let each = |hint: &dyn Fn(&SlaveReport) -> Option<Hint>| {
        bus.slaves.iter().filter_map(|slave| Some(about(slave, hint(slave)?))).collect()
    };
    let slowest =
        bus.slaves.iter().filter_map(|slave| Some(slave.timeout_ms.0 + slave.late_ms?.max.0));
    let raise =
        format!("Raise their `timeout` to {}.", timeout_for(slowest.max().unwrap_or_default()));
    let shared = match bus.link {
        Medium::Tcp => "Check the unit ids in the clients and in the device.",
        _ => "Check what they share: a power supply, a branch of the cable, a speed.",
    };
    let odd = |key, finding| together(each(&|slave| habits::odd(slave, key)), finding, None);
    [
        together(each(&|slave| dead(bus, slave)), "do not answer", Some(shared)),
        odd("reply_address", "answer under another address"),
        odd("reply_crc", "send their CRC high byte first"),
        odd("strict", "send replies that differ from the standard's"),
        together(each(&slow), "are slow, and reply after their timeout", Some(&raise)),
        together(
            each(&nearly_late),
            "reply just before their timeout",
            Some("Raise their `timeout`."),
        ),
        together(each(&|slave| habits::misses(bus.link, slave)), "miss some requests", None),
        together(each(&held), "are left alone for long, since they owe a reply", None),
        together(each(&habits::ignores), "ignore certain requests", None),
        together(each(&habits::refuses_form), "refuse one form of a write", None),
        together(each(&habits::swept), "could be read in fewer requests", None),
    ]
    .into_iter()
    .flatten()
    .collect()
}

/// Without `advice` for all, the first slave serves as an example.
fn together(mut hints: Vec<Hint>, finding: &str, advice: Option<&str>) -> Vec<Hint> {
    if hints.len() <= MOST_SINGLY {
        return hints;
    }
    let addresses: Vec<u8> = hints.iter().filter_map(|hint| hint.address).collect();
    let finding = format!("{} slaves {finding}: addresses {}", hints.len(), some_of(&addresses, 8));
    let first = hints.swap_remove(0);
    let example = || format!("For example: {}. {}", first.finding, first.advice);
    vec![Hint { address: None, finding, advice: advice.map_or_else(example, Into::into), ..first }]
}

fn dead_bus(bus: &BusReport) -> Option<Hint> {
    let offline = || bus.slaves.iter().filter(|slave| slave.record.is_mute);
    let Some(last_answer) = bus.last_answer_seconds_ago else {
        // An odd reply shows that the link works.
        let has_quirks = bus.slaves.iter().any(|slave| !slave.record.quirks.is_empty());
        let asked = bus.recent.faults.of(&[Fault::Timeout]) > 0 || offline().next().is_some();
        return garbled(bus).or_else(|| asked.then(|| silent(bus))).filter(|_| !has_quirks);
    };
    // A slave that answered an hour ago, and was not asked since, proves nothing about the cable.
    let known = || offline().filter(|slave| slave.last_answer_seconds_ago.is_some());
    let since_then = known().filter(|slave| slave.silent_for < Some(last_answer)).count();
    let all =
        bus.slaves.iter().all(|slave| slave.record.is_mute || slave.state == SlaveState::Unknown);
    let advice = match bus.link {
        Medium::Serial => {
            "They all fell silent, so look at what they share: the cable at the gateway's end, \
             the adapter, and their power supply."
        }
        Medium::RtuOverTcp => {
            "The converter still takes connections. Check the cable behind it and the slaves' \
             power supply, or restart it."
        }
        Medium::Tcp => {
            "The device still takes connections. Check that Modbus is enabled on it and that no \
             other client keeps it busy, or restart it."
        }
    };
    (since_then >= 2 || all && known().count() >= 2)
        .then(|| error("bus_silent", "No slave answers any more", advice))
}

fn garbled(bus: &BusReport) -> Option<Hint> {
    let garbage = [Fault::Crc, Fault::Truncated, Fault::Noise, Fault::Framing, Fault::Parity];
    let advice = match bus.link {
        Medium::Serial => format!(
            "Check that the slaves use {} (`baud` and `mode`), that A and B are not swapped, and \
             that no two slaves have one address.",
            speed(bus)
        ),
        Medium::RtuOverTcp => "Check the speed that is set in the converter, and that A and B are \
                               not swapped. If it is set to Modbus TCP, write `tcp://` in `device`."
            .into(),
        Medium::Tcp => "Check the port in `device`. For a transparent converter, write \
                        `rtu-over-tcp://` there."
            .into(),
    };
    (bus.recent.faults.of(&garbage) >= OFTEN)
        .then(|| error("bus_garbled", "Bytes arrive, but never an intact reply", advice))
}

fn silent(bus: &BusReport) -> Hint {
    let delay = "A device that needs time after connecting needs `connect_delay = \"2s\"`, a very slow one a longer `timeout`, and one that sleeps `retry_silence = true`.";
    let advice = match bus.link {
        Medium::Serial => format!(
            "Check the slaves' power, that A and B are not swapped, that the slaves use {}, and \
             `direction`. With the gateway stopped, `rtugate scan` finds addresses and speeds. A \
             slave that sleeps needs `retry_silence = true`.",
            speed(bus)
        ),
        Medium::RtuOverTcp => format!(
            "The converter takes the connection. Check the unit id, the speed that is set in the \
             converter, and A and B. If it is set to Modbus TCP, write `tcp://` in `device`. {delay}"
        ),
        Medium::Tcp => format!(
            "The device takes the connection. Check the unit id: many want 1, 0 or 255. For a \
             transparent converter, write `rtu-over-tcp://` in `device`. {delay}"
        ),
    };
    error("bus_silent", "No slave has ever answered", advice)
}

fn dead(bus: &BusReport, slave: &SlaveReport) -> Option<Hint> {
    if !slave.record.is_mute {
        return None;
    }
    let others = bus.slaves.iter().any(|other| other.state == SlaveState::Up);
    let check = if others { "Others answer, so check" } else { "Check" };
    let is_new = slave.last_answer_seconds_ago.is_none();
    let what = match (bus.link, is_new) {
        (Medium::Tcp, true) => "its unit id".to_owned(),
        (Medium::Tcp, false) => {
            "that it is switched on, and that no other client keeps it busy".into()
        }
        (_, true) => format!("its power, its wires, its address, and that it uses {}", speed(bus)),
        (_, false) => "its power and its wires".into(),
    };
    // A slave that needs a pause or a wake-up on each request looks just like a dead one.
    let otherwise = if slave.record.is_crowded && slave.profile.gap() < Pattern::USUAL_GAP {
        format!(
            " If it needs a pause after their traffic, set its `gap = \"{}\"`.",
            spelt(Pattern::USUAL_GAP)
        )
    } else if !slave.profile.retry_silence {
        " If it sleeps, set its `retry_silence = true`.".into()
    } else {
        String::new()
    };
    let finding = if is_new { "is dead: it has never answered" } else { "has stopped answering" };
    let advice = format!("{check} {what}.{otherwise}");
    Some(error("slave_offline", format!("{} {finding}", title(slave)), advice))
}

fn slow(slave: &SlaveReport) -> Option<Hint> {
    let (late, timeout) = (slave.late_ms.filter(|_| !slave.record.is_mute)?, slave.timeout_ms.0);
    let (name, delay) = (title(slave), roughly(timeout + late.mean.0));
    let finding = format!("{name} is slow: it takes about {delay} to answer");
    Some(warning("slave_slow", finding, raise(slave, timeout + late.max.0)))
}

/// The one wait that can last ten timeouts. Other hints say more, where they apply.
fn held(slave: &SlaveReport) -> Option<Hint> {
    let is_held = slave.waiting.as_ref().is_some_and(|it| it.reason == Wait::OwedReply);
    let lately = |it: &Waited| it.reason == Wait::OwedReply && it.last_seconds_ago.0 < MINUTE;
    let is_explained = slave.record.is_mute
        || slave.state == SlaveState::Slow
        || slave.record.diagnosis != Default::default();
    ((is_held || slave.waits.iter().any(lately)) && !is_explained).then(|| {
        let finding = format!("{} owes a reply, so requests wait up to ten timeouts", title(slave));
        warning("slave_held", finding, format!("{}.", capitalised(OWED_REPLY)))
    })
}

fn nearly_late(slave: &SlaveReport) -> Option<Hint> {
    let slowest = slave.response_ms.filter(|_| slave.state == SlaveState::Up)?.max.0;
    let finding =
        format!("{} takes up to {} ms, close to its timeout", title(slave), slowest.as_millis());
    (slowest * 11 > slave.timeout_ms.0 * 10)
        .then(|| warning("slave_nearly_late", finding, raise(slave, slowest)))
}

fn raise(slave: &SlaveReport, slowest: Duration) -> String {
    let (old, new) = (spelt(slave.timeout_ms.0), timeout_for(slowest));
    let place =
        if slave.name.is_some() { "its [slave] table" } else { "a [slave] table or the bus" };
    format!("Raise `timeout` to {new} in {place}. It is {old} now.")
}
