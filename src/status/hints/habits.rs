//! Hints about a slave that works, but only with the right key: odd replies, missed requests, sweeps.

use std::time::Duration;

use super::super::report::{Hint, Severity, SlaveReport};
use super::{OFTEN, error, many, roughly, some_of, spelt, table, title, warning};
use crate::config::{Keyword, Medium, SingleWrites};
use crate::exchange::{Fault, Pattern, RefusedForm, SlaveState, round_up};

/// A round figure that any round of reads fits in.
const LEAST_CACHE: Duration = Duration::from_secs(1);

/// For the quirk that `key` cures.
pub fn odd(slave: &SlaveReport, key: &str) -> Option<Hint> {
    let quirk = *slave.record.quirks.iter().find(|quirk| quirk.key() == key)?;
    let (habit, value) = (quirk.habit(), quirk.value()?);
    let advice = format!("Set `{key} = {value}` in {}.", table(slave));
    Some(error(quirk.key(), format!("{} {habit}", title(slave)), advice))
}

/// What the misses have in common, and the setting for that.
fn cure(cause: Pattern) -> (&'static str, String) {
    let pause = |key, time| format!("`{key} = \"{}\"`", spelt(time));
    let repeat = "`retry_silence = true`".to_owned();
    let neighbour = "The misses follow requests that another slave does not answer";
    match cause {
        Pattern::Crowded(gap) => {
            ("The misses closely follow other slaves' traffic", pause("gap", gap))
        }
        Pattern::Hurried(rest) => {
            ("The misses closely follow its own last reply", pause("rest", rest))
        }
        Pattern::CrowdedOrHurried { gap, rest } => (
            "The misses closely follow both other slaves' traffic and its own last reply",
            format!("{} or, if that does not help, {}", pause("gap", gap), pause("rest", rest)),
        ),
        Pattern::DeadNeighbour(gap) => (neighbour, gap.map_or(repeat, |gap| pause("gap", gap))),
        Pattern::Asleep => ("The misses follow a long quiet, as if they only wake it", repeat),
        Pattern::Unknown => ("The misses follow no pattern", repeat),
    }
}

pub fn misses(link: Medium, slave: &SlaveReport) -> Option<Hint> {
    let cause = slave.record.diagnosis.misses.filter(|_| is_alive(slave))?;
    let (name, missed) = (title(slave), slave.recent.faults.of(&[Fault::Timeout]));
    let finding = match missed {
        OFTEN.. => format!("{name} missed {missed} of {} requests", missed + slave.recent.replies),
        _ => format!("{name} keeps missing requests"),
    };
    let (pattern, mut setting) = cure(cause);
    let (repeats, retries) = (
        matches!(cause, Pattern::DeadNeighbour(None) | Pattern::Asleep | Pattern::Unknown),
        slave.profile.retries,
    );
    if repeats && slave.profile.retry_silence {
        setting = format!("`retries = {}`", (retries + 2).min(15));
    } else if repeats && retries == 0 {
        setting += " and `retries = 1`";
    }
    let more = match (cause, link) {
        (Pattern::Unknown, Medium::Tcp) => ", and check the network",
        (Pattern::Unknown, _) => ", and check its wires",
        (Pattern::DeadNeighbour(_), _) => ", or stop asking that slave",
        _ => "",
    };
    let writes =
        if repeats && !slave.profile.retry_writes { " Only reads are repeated." } else { "" };
    let advice = format!("{pattern}. Set {setting} in {}{more}.{writes}", table(slave));
    Some(warning("slave_misses", finding, advice))
}

pub fn ignores(slave: &SlaveReport) -> Option<Hint> {
    let (asks, cause) = slave.record.diagnosis.ignored.as_ref().filter(|_| is_alive(slave))?;
    let finding = format!("{} never answers {}", title(slave), some_of(asks, 3));
    let lacks = "Look the function and the offsets up in its manual, and correct the client.";
    let advice = match (cause, cure(*cause)) {
        (Pattern::Unknown, _) => format!("It answers other requests. {lacks}"),
        (_, (pattern, setting)) => {
            format!("{lacks} {pattern}, so if they are right, set {setting} in {}.", table(slave))
        }
    };
    let is_as_asked = slave.profile.single_writes == SingleWrites::Asked;
    let other_form = asks.iter().find_map(|ask| ask.other_form()).filter(|_| is_as_asked);
    let or = other_form.map(|cure| format!(" {}", other_form_advice(slave, cure)));
    Some(warning("request_ignored", finding, advice + &or.unwrap_or_default()))
}

pub fn refuses_form(slave: &SlaveReport) -> Option<Hint> {
    let RefusedForm { function, cure } = slave.record.refused_form?;
    let finding = format!("{} refuses to write one item with function {function}", title(slave));
    Some(warning("single_writes", finding, other_form_advice(slave, cure)))
}

fn other_form_advice(slave: &SlaveReport, cure: SingleWrites) -> String {
    let functions = if cure == SingleWrites::Multiple { "15 or 16" } else { "5 or 6" };
    let (value, place) = (cure.word(), table(slave));
    format!("If it has function {functions}, set `single_writes = \"{value}\"` in {place}.")
}

fn is_alive(slave: &SlaveReport) -> bool {
    matches!(slave.state, SlaveState::Up | SlaveState::Silent) && !slave.record.is_mute
}

pub fn swept(slave: &SlaveReport) -> Option<Hint> {
    let sweep = slave.sweep?;
    let finding = format!(
        "{} could be read in {} in place of {}",
        title(slave),
        many(sweep.blocks as u64, "request"),
        sweep.reads
    );
    // A block must stay fresh until its last part has been asked for.
    let needed = round_up(sweep.span.max(LEAST_CACHE));
    let cache = slave.profile.cache.filter(|cache| *cache >= needed);
    let also = cache.map_or(format!(" and `cache = \"{}\"`", spelt(needed)), |_| String::new());
    let advice = format!(
        "Set `read_ahead = \"blocks\"`{also} in {}, unless its registers change when read. That \
         saves about {} of the {} that each round takes.",
        table(slave),
        roughly(sweep.saved),
        roughly(sweep.line_time),
    );
    Some(Hint { severity: Severity::Tip, ..warning("read_ahead", finding, advice) })
}
