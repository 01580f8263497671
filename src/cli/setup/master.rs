//! Finds out whether the line has a master already, and makes a listen-only bus of it.

use std::time::Duration;

use super::dialogue::Dialogue;
use super::draft::Draft;
use super::next::Reading;
use super::{Args, STOP_FIRST};
use crate::cli::Failure;
use crate::cli::client::{choose_bus, not_open};
use crate::cli::output::tell;
use crate::cli::scan::listen::{self, HeardMaster, LineUse};
use crate::config::{Keyword, show_duration};
use crate::exchange::OverheardPoll;

/// Hears a master that polls each second or two. A rarer one stops the search when it is heard.
const GLANCE: Duration = Duration::from_secs(3);
/// The bytes of a read.
const REQUEST_SIZE: u64 = 8;
/// A value stays fresh although the master misses it twice in a row.
const PERIODS: u32 = 3;

/// The traffic of the line's master. `None` means that we may send.
pub fn detect(
    args: &Args,
    draft: &Draft,
    dialogue: &Dialogue,
) -> Result<Option<HeardMaster>, Failure> {
    let bus = choose_bus(&draft.config()?, None)?;
    if !bus.link.medium().has_line() {
        return Ok(None);
    }
    let failure = |trouble| not_open(trouble, STOP_FIRST);
    let speeds = args.options.speeds(&bus, !args.port.has_speed())?;
    let listen = || listen::find(&bus, &speeds, args.duration).map_err(failure);
    if bus.listen_only {
        return listen()?.traffic(args.duration).map(Some);
    }
    tell("Listening for another master.");
    let glance = listen::hear(&bus, speeds[0], GLANCE).map_err(failure)?.counts;
    if listen::is_silence(glance) {
        return Ok(None);
    }
    tell("The line is not silent, so nothing is sent. Listening further.");
    let verdict = listen()?;
    let heard_frames = glance.frames > 0 || matches!(verdict, LineUse::Master(_));
    // At a wrong speed, a master's frames are noise. A converter's greeting may be as long.
    let may_be_master = bus.link.serial().is_some() && glance.noise_bytes >= REQUEST_SIZE;
    // A few bytes and then silence are a glitch, or a converter's greeting.
    let is_harmless = matches!(verdict, LineUse::Silence) && !may_be_master;
    let question = "That was noise, or a master that rtugate does not understand. Send anyway?";
    if !heard_frames && dialogue.confirm(question, is_harmless)? {
        return Ok(None);
    }
    verdict.traffic(args.duration).map(Some)
}

/// Fills `draft`, and returns the first item of each read that was answered.
pub fn offer_listening(
    traffic: &HeardMaster,
    listened: Duration,
    draft: &mut Draft,
    dialogue: &Dialogue,
) -> Result<Vec<Reading>, Failure> {
    tell(traffic.table());
    tell("The line has a master, and a second one would corrupt the frames of both.");
    if !dialogue.confirm("Set up a listen-only bus, which serves what that master reads?", true)? {
        let message =
            "nothing was sent or written. Disconnect the other master, and run this again";
        return Err(Failure::Runtime(message.to_owned()));
    }
    let polls = &traffic.hearing.polls;
    draft.set_speed(traffic.speed);
    draft.set("listen_only", true);
    draft.suggest("cache", show_duration(cache(polls, listened)));
    draft.slaves =
        polls.chunk_by(|a, b| a.address == b.address).map(table).collect::<Vec<_>>().join("\n");
    let answered = polls.iter().filter(|poll| poll.replies > 0);
    let mut readings: Vec<Reading> = answered
        .map(|it| Reading { unit: it.address, table: it.table, offset: it.offset, refused: false })
        .collect();
    readings.dedup();
    Ok(readings)
}

/// It follows the slowest poll. One that came only once may take as long as we listened.
fn cache(polls: &[OverheardPoll], listened: Duration) -> Duration {
    let slowest = polls.iter().map(|poll| poll.period.unwrap_or(listened)).max();
    Duration::from_secs((slowest.unwrap_or(listened) * PERIODS).as_secs() + 1)
}

/// For the polls of one address.
fn table(polls: &[OverheardPoll]) -> String {
    let read = |poll: &OverheardPoll| {
        format!("# The master reads {} {}.\n", poll.table.word(), listen::offsets(poll))
    };
    let unit = polls[0].address;
    format!("{}[slave.unit{unit}]\nunit = {unit}\n", polls.iter().map(read).collect::<String>())
}
