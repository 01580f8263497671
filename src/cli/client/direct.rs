//! Asks straight on a port or a connection, with the gateway's own bus code.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::request::Request;
use super::{Answer, Failure, Reply};
use crate::bus::Master;
use crate::config::{Broadcast, Bus, Config, Map, Profile, Slave};
use crate::exchange::{Outage, Outcome, Quirk};
use crate::link::serial::{self, Cause};

const SHARED: &str = "If a gateway has that connection, use --gateway instead";

pub struct Line {
    pub bus: Bus,
    /// There are other buses, so a `[slave]` table must say which it is on.
    pub has_siblings: bool,
    pub master: Master,
    slaves: Vec<Slave>,
    maps: Vec<Map>,
    timeout: Option<Duration>,
}

impl Line {
    pub fn open(
        Config { buses, slaves, maps, .. }: Config,
        name: Option<&str>,
        timeout: Option<Duration>,
    ) -> Result<Self, Failure> {
        let has_siblings = buses.len() > 1;
        let chosen = buses.iter().find(|bus| name.map_or(!has_siblings, |name| bus.name == name));
        let mut bus = chosen.cloned().ok_or_else(|| {
            let names: Vec<&str> = buses.iter().map(|bus| bus.name.as_str()).collect();
            Failure::Usage(format!("choose a bus with --bus: {}", names.join(" or ")))
        })?;
        // A scan meets long runs of absent units, which are no reason to replace a connection.
        Arc::make_mut(&mut bus.defaults).offline_after = 0;
        let master = open_alone(&bus).map_err(|(why, outage)| match outage {
            Outage::Held => format!("{why}. If that is a gateway, use --gateway instead"),
            Outage::HangsUp => format!("{why}. {SHARED}"),
            _ => why,
        });
        Ok(Self {
            master: master.map_err(Failure::Runtime)?,
            bus,
            has_siblings,
            slaves,
            maps,
            timeout,
        })
    }

    /// A unit that has a `[slave]` table gets its address and settings, as through the gateway.
    pub fn ask_unit(&mut self, unit: u8, request: &Request) -> Result<Answer, Failure> {
        let (address, profile) = match self.table_of(unit)? {
            Some(slave) => (slave.address, &slave.profile),
            None => (unit, &self.bus.defaults),
        };
        if self.bus.is_broadcast(address) {
            self.check_broadcast(request)?;
        }
        let timeout = self.timeout.unwrap_or(profile.timeout);
        let profile = Profile { timeout, ..Profile::clone(profile) };
        let late_window = profile.late_window();
        let answer = self.ask(address, request, profile)?;
        // The next command of a script knows nothing of this one, so the line must settle first.
        std::thread::sleep(match answer.reply {
            Reply::Unanswered => self.bus.turnaround,
            Reply::Silence | Reply::Damaged => late_window,
            Reply::Normal(_) | Reply::Exception(_) => Duration::ZERO,
        });
        Ok(answer)
    }

    /// What to try after silence or a damaged reply, where the advice for a port does not fit.
    pub fn advice(&self) -> Option<String> {
        let is_tcp = !self.bus.link.medium().has_line();
        let add = |setting: &str| format!("It answers in its own way: add --set {setting}");
        Some(match self.master.quirk() {
            Some(Quirk::ReplyAddress(address)) => add(&format!("reply_address={address}")),
            Some(Quirk::ReplyCrc) => add("reply_crc=swapped"),
            Some(Quirk::Strict) => add("strict=false"),
            Some(Quirk::TransactionIds) => add("transaction_ids=ignore"),
            Some(Quirk::Framing) if is_tcp => "It speaks RTU: write rtu-over-tcp://".to_owned(),
            Some(Quirk::Framing) => "It speaks Modbus TCP: write tcp://".to_owned(),
            None if is_tcp => "Check the unit, which may be 0 or 255. Some devices need \
                --set connect_delay=2s, and a transparent converter needs rtu-over-tcp://"
                .to_owned(),
            None if self.bus.link.medium().is_network() => {
                "Check the unit, and the converter's baud rate, \
                mode and wiring. If it translates to Modbus TCP, write tcp://"
                    .to_owned()
            }
            None => return None,
        })
    }

    fn table_of(&self, unit: u8) -> Result<Option<&Slave>, Failure> {
        let tables = || self.slaves.iter().filter(|slave| slave.unit == unit);
        let mut here = tables().filter(|slave| slave.bus == self.bus.name);
        let first = here.next();
        let other = here.find(|other| first.is_some_and(|first| first.address != other.address));
        Err(Failure::Usage(match (first, other, tables().find(|slave| slave.listeners.is_all())) {
            (Some(first), Some(other), _) => format!(
                "slaves `{}` and `{}` are both unit {unit}. Ask one's listener with --gateway, or its address with --device",
                first.name, other.name
            ),
            (None, _, Some(Slave { bus, .. })) => {
                format!("unit {unit} is on another bus. Use --bus {bus}")
            }
            (None, ..)
                if self
                    .maps
                    .iter()
                    .any(|map| map.units.contains(unit.into()) && map.listeners.is_all()) =>
            {
                format!(
                    "unit {unit} is made of [map] tables. Ask it with --gateway, or ask its slaves"
                )
            }
            _ => return Ok(first),
        }))
    }

    fn check_broadcast(&self, request: &Request) -> Result<(), Failure> {
        let message = match (self.bus.broadcast, request.is_write()) {
            (Broadcast::Refuse, _) => "the bus has broadcast = \"refuse\". Name a unit",
            (Broadcast::Silent | Broadcast::Acknowledge, false) => {
                "unit 0 is the broadcast, which gets no reply. For a slave that answers it, add \
                 --set broadcast=await-reply"
            }
            _ => return Ok(()),
        };
        Err(Failure::Usage(message.to_owned()))
    }

    pub fn ask(
        &mut self,
        address: u8,
        request: &Request,
        profile: Profile,
    ) -> Result<Answer, Failure> {
        let profile = Arc::new(Profile { retry_writes: false, offline_after: 0, ..profile });
        let pdu = request.pdu();
        let answer = self.master.ask(address, &pdu, &profile);
        let awaited =
            !self.bus.is_broadcast(address) || self.bus.broadcast == Broadcast::AwaitReply;
        let reply = match (answer.outcome, answer.reply) {
            (Outcome::Ok | Outcome::Exception, Some(reply)) if awaited => Reply::of(&pdu, reply),
            (Outcome::Ok, _) => Reply::Unanswered,
            (Outcome::Timeout, _) => Reply::Silence,
            (Outcome::Down, _) if self.bus.link.medium().is_network() => {
                let ended = || format!("{} ended the connection. {SHARED}", self.bus.link);
                return Err(Failure::Runtime(
                    self.master.trouble().map_or_else(ended, str::to_owned),
                ));
            }
            (Outcome::Down, _) => {
                let (device, speed) = (&self.bus.link, profile.speed);
                return Err(Failure::Runtime(format!(
                    "{device} has failed, or cannot do {speed}. Check it with `rtugate doctor`"
                )));
            }
            _ => Reply::Damaged,
        };
        Ok(Answer { reply, time: answer.response_time.unwrap_or_default() })
    }
}

/// Not every gateway locks its port, and two masters would take each other's replies.
fn open_alone(bus: &Bus) -> Result<Master, (String, Outage)> {
    let Some(port) = bus.link.serial() else { return Master::open(bus) };
    let device = port.device.clone();
    // Whoever made a pty usually keeps it open, without reading from it.
    let is_pty = device.canonicalize().is_ok_and(|path| path.starts_with("/dev/pts"));
    let holders = if is_pty { Vec::new() } else { serial::holders(Path::new("/"), &device) };
    if holders.is_empty() {
        Master::open(bus)
    } else {
        Err((serial::Error { device, cause: Cause::Held(holders) }.to_string(), Outage::Held))
    }
}
