//! One read, on a port or through a gateway, and what its reply says about an address.

use std::thread::sleep;
use std::time::Duration;

use super::sweep::{Doubt, Echo, Patience, Probe};
use super::{Failure, Request};
use crate::cli::client::{Answer, Gateway, Line, Reply};
use crate::config::{Profile, show_duration};
use crate::protocol::exception::{BUSY, PATH_UNAVAILABLE, TARGET_FAILED};
use crate::protocol::timing::Speed;

/// With the request's own time, this covers 247 addresses at 9600 baud in under 30 s.
const SHORT: Duration = Duration::from_millis(90);
const LONG: Duration = Duration::from_millis(1500);
const BUSY_PAUSE: Duration = Duration::from_millis(200);

fn echo(Answer { reply, time }: Answer) -> Echo {
    match reply {
        Reply::Normal(_) => Echo::Answer(time, None),
        Reply::Exception(code) => Echo::Answer(time, Some(code)),
        Reply::Silence | Reply::Unanswered => Echo::Absent,
        Reply::Damaged => Echo::Unclear(Doubt::Damaged),
    }
}

pub struct ThroughGateway {
    pub gateway: Gateway,
    pub request: Request,
}

impl Probe for ThroughGateway {
    /// How long a slave may take is the gateway's to say.
    fn ask(&mut self, unit: u8, _: Patience) -> Result<Echo, Failure> {
        Ok(match echo(self.gateway.ask(unit, &self.request)?) {
            Echo::Answer(_, Some(PATH_UNAVAILABLE | TARGET_FAILED)) => Echo::Absent,
            Echo::Answer(_, Some(BUSY)) => {
                sleep(BUSY_PAUSE);
                Echo::Unclear(Doubt::Busy)
            }
            other => other,
        })
    }
}

pub struct OnLine {
    pub line: Line,
    pub speed: Speed,
    request: Request,
    timeout: Option<Duration>,
}

impl OnLine {
    pub fn new(line: Line, request: Request, timeout: Option<Duration>) -> Self {
        Self { speed: line.bus.defaults.speed, line, request, timeout }
    }

    /// A slave cannot answer before t3.5, which is long on a slow line.
    fn short(&self, speed: Speed) -> Duration {
        self.timeout.unwrap_or(SHORT.max(3 * speed.t35()))
    }

    /// How long it takes if no slave answers.
    pub fn duration(&self, addresses: usize, speeds: &[Speed]) -> Duration {
        let size = self.line.bus.framing.encode(1, &self.request.pdu()).len();
        let each = |speed: &Speed| (speed.wire_time(size) + self.short(*speed)) * addresses as u32;
        speeds.iter().map(|speed| each(speed) + LONG).sum()
    }

    /// What is about to happen, and for how long.
    pub fn plan(&self, addresses: usize, speeds: &[Speed]) -> String {
        let time = self.duration(addresses, speeds);
        let speeds = match speeds {
            [only] => only.to_string(),
            _ => format!("{} speeds", speeds.len()),
        };
        let device = &self.line.bus.link;
        let time = show_duration(Duration::from_secs(time.as_secs() + 1));
        format!("Asking {addresses} addresses on {device} at {speeds}, in about {time}.")
    }
}

impl Probe for OnLine {
    fn ask(&mut self, address: u8, patience: Patience) -> Result<Echo, Failure> {
        let short = self.short(self.speed);
        let profile = Profile {
            speed: self.speed,
            timeout: if patience == Patience::Long { LONG.max(short) } else { short },
            late_window: Some(SHORT),
            // The sweep does its own asking again.
            retries: 0,
            ..Profile::clone(&self.line.bus.defaults)
        };
        self.line.ask(address, &self.request, profile).map(echo)
    }

    fn overheard(&mut self) -> Vec<u8> {
        self.line.master.overheard()
    }
}
