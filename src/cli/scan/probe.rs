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
/// Leaves room for a round trip over Wi-Fi, and for a converter that waits before it sends a packet.
const SHORT_ON_NETWORK: Duration = Duration::from_millis(300);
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
        Ok(forwarded_echo(self.gateway.ask(unit, &self.request)?))
    }
}

/// Any Modbus TCP device may be a gateway, which speaks for units that are absent.
fn forwarded_echo(answer: Answer) -> Echo {
    match echo(answer) {
        Echo::Answer(_, Some(PATH_UNAVAILABLE | TARGET_FAILED)) => Echo::Absent,
        Echo::Answer(_, Some(BUSY)) => {
            sleep(BUSY_PAUSE);
            Echo::Unclear(Doubt::Busy)
        }
        other => other,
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
        let usual = if self.line.bus.link.medium().is_network() { SHORT_ON_NETWORK } else { SHORT };
        self.timeout.unwrap_or(usual.max(3 * speed.t35()))
    }

    fn long(&self) -> Duration {
        let bus = &self.line.bus;
        if bus.link.medium().is_network() { bus.defaults.timeout } else { LONG }
    }

    fn is_tcp(&self) -> bool {
        !self.line.bus.link.medium().has_line()
    }

    /// How long it takes if no slave answers.
    pub fn duration(&self, addresses: usize, speeds: &[Speed]) -> Duration {
        let frame = self.line.bus.framing.encode(1, &self.request.pdu());
        let size = if self.is_tcp() { 0 } else { frame.len() };
        let each = |speed: &Speed| (speed.wire_time(size) + self.short(*speed)) * addresses as u32;
        speeds.iter().map(|speed| each(speed) + self.long()).sum()
    }

    /// What is about to happen, and for how long.
    pub fn plan(&self, addresses: usize, speeds: &[Speed]) -> String {
        let time = self.duration(addresses, speeds);
        let speeds = match speeds {
            _ if self.is_tcp() => String::new(),
            [only] => format!(" at {only}"),
            _ => format!(" at {} speeds", speeds.len()),
        };
        let device = &self.line.bus.link;
        let time = show_duration(Duration::from_secs(time.as_secs() + 1));
        format!("Asking {addresses} addresses on {device}{speeds}, in about {time}.")
    }
}

impl Probe for OnLine {
    fn ask(&mut self, address: u8, patience: Patience) -> Result<Echo, Failure> {
        let short = self.short(self.speed);
        let profile = Profile {
            speed: self.speed,
            timeout: if patience == Patience::Long { self.long().max(short) } else { short },
            late_window: Some(SHORT),
            // The sweep does its own asking again.
            retries: 0,
            ..Profile::clone(&self.line.bus.defaults)
        };
        let answer = self.line.ask(address, &self.request, profile)?;
        Ok(if self.is_tcp() { forwarded_echo(answer) } else { echo(answer) })
    }

    fn overheard(&mut self) -> Vec<u8> {
        self.line.master.overheard()
    }
}
