//! Finds the speed of a line that has a master, and what that polls. Nothing here can send.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::bar::Bar;
use crate::bus;
use crate::cli::Failure;
use crate::cli::client::check_alone;
use crate::cli::output::{milliseconds, warn};
use crate::config::{Bus, Keyword, Link, show_duration};
use crate::exchange::{Hearing, LineCounts, Outage, OverheardPoll};
use crate::protocol::timing::Speed;

/// More noise than the piece of a frame in which listening may begin, since few are that long.
const NOISE_OF_A_WRONG_SPEED: u64 = 256;

pub struct HeardMaster {
    /// Only a port has one.
    pub speed: Option<Speed>,
    pub hearing: Hearing,
}

pub enum LineUse {
    Master(HeardMaster),
    /// Bytes came, but no speed made frames of them.
    Noise,
    Silence,
}

/// Listens at each speed in turn, until one fits. A line that is silent at the first is so at all.
pub fn find(
    bus: &Bus,
    speeds: &[Option<Speed>],
    time: Duration,
) -> Result<LineUse, (String, Outage)> {
    for (round, &speed) in speeds.iter().enumerate() {
        match hear(bus, speed, time) {
            Ok(hearing) if fits(hearing.counts) => {
                return Ok(LineUse::Master(HeardMaster { speed, hearing }));
            }
            Ok(hearing) if round == 0 && is_silence(hearing.counts) => return Ok(LineUse::Silence),
            Ok(_) => {}
            Err((why, _)) if round > 0 => warn(why),
            Err(error) => return Err(error),
        }
    }
    Ok(LineUse::Noise)
}

/// Listens under a progress bar, and gives up early at a wrong speed.
pub fn hear(bus: &Bus, speed: Option<Speed>, time: Duration) -> Result<Hearing, (String, Outage)> {
    let mut bus = bus.clone();
    if let (Some(speed), Link::Serial(port)) = (speed, &mut bus.link) {
        port.speed = speed;
        Arc::make_mut(&mut bus.defaults).speed = speed;
    }
    check_alone(&bus)?;
    let (bar, start) = (Bar::new(time.as_secs() as usize), Instant::now());
    bus::survey(&bus, time, |counts| {
        bar.show(start.elapsed().as_secs() as usize, speed);
        counts.noise_bytes > NOISE_OF_A_WRONG_SPEED && !fits(counts)
    })
}

fn fits(counts: LineCounts) -> bool {
    counts.frame_bytes > counts.noise_bytes
}

pub fn is_silence(counts: LineCounts) -> bool {
    counts.frame_bytes + counts.noise_bytes == 0
}

impl LineUse {
    pub fn traffic(self, time: Duration) -> Result<HeardMaster, Failure> {
        let time = show_duration(time);
        Err(Failure::Runtime(match self {
            Self::Master(traffic) => return Ok(traffic),
            Self::Silence => format!(
                "heard nothing for {time}. Check the wires, or give a slow master a longer --duration"
            ),
            Self::Noise => "heard bytes, but no Modbus frames. Swap A and B, or try other speeds \
                            with --bauds and --modes, or --set framing=ascii"
                .to_owned(),
        }))
    }
}

impl HeardMaster {
    pub fn table(&self) -> String {
        let at = self.speed.map(|speed| format!(" at {speed}")).unwrap_or_default();
        let LineCounts { frames, noise_bytes, .. } = self.hearing.counts;
        let row = |[a, b, c, d, e, f, g]: [String; 7]| {
            format!("{a:>7}  {b:8}  {c:11}  {d:>8}  {e:>8}  {f:>8}  {g:>6}\n")
        };
        let time =
            |time: Option<Duration>| time.map_or("-".into(), |it| format!("{}ms", it.as_millis()));
        let heading = ["address", "table", "offsets", "period", "response", "requests", "misses"];
        let rows = self.hearing.polls.iter().map(|poll| {
            row([
                poll.address.to_string(),
                poll.table.word().to_owned(),
                offsets(poll),
                time(poll.period),
                time(poll.response_time),
                poll.requests.to_string(),
                poll.misses.to_string(),
            ])
        });
        let rows: String = [row(heading.map(str::to_owned))].into_iter().chain(rows).collect();
        format!("Heard {frames} frames and {noise_bytes} bytes of noise{at}.\n{rows}")
    }

    pub fn json(&self) -> Value {
        let polls = self.hearing.polls.iter().map(|poll| {
            json!({
                "address": poll.address,
                "table": poll.table,
                "offset": poll.offset,
                "count": poll.count,
                "period_ms": poll.period.map(milliseconds),
                "response_ms": poll.response_time.map(milliseconds),
                "requests": poll.requests,
                "exceptions": poll.exceptions,
                "misses": poll.misses,
            })
        });
        json!({
            "baud": self.speed.map(|speed| speed.baud),
            "mode": self.speed.map(|speed| speed.mode.to_string()),
            "frames": self.hearing.counts.frames,
            "noise_bytes": self.hearing.counts.noise_bytes,
            "polls": polls.collect::<Value>(),
        })
    }
}

pub fn offsets(poll: &OverheardPoll) -> String {
    format!("{}-{}", poll.offset, poll.last_offset())
}
