//! Asks straight on a port or a connection, with the gateway's own bus code.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::{Failure, Response};
use crate::bus::Master;
use crate::config::{Broadcast, Bus, Config, Profile, Slave};
use crate::exchange::{Outage, Outcome};
use crate::link::serial::{self, PortFault};
use crate::protocol::request::is_read;

pub struct BusClient {
    pub bus: Bus,
    pub config: Config,
    pub master: Master,
    /// From `--timeout`.
    pub timeout: Option<Duration>,
    /// What the user can do if a gateway has the link.
    instead: &'static str,
}

impl BusClient {
    pub fn open(
        config: Config,
        name: Option<&str>,
        timeout: Option<Duration>,
        instead: &'static str,
    ) -> Result<Self, Failure> {
        let mut bus = choose_bus(&config, name)?;
        if bus.listen_only {
            return Err(Failure::Usage(format!(
                "bus `{}` has listen_only = true, so nothing may be sent on it. Read what its \
                 master polls through the running gateway, with --gateway",
                bus.name
            )));
        }
        // A scan meets long runs of absent units, which are no reason to replace a connection.
        Arc::make_mut(&mut bus.defaults).offline_after = 0;
        let master = check_alone(&bus).and_then(|()| Master::open(&bus));
        let master = master.map_err(|trouble| not_open(trouble, instead))?;
        Ok(Self { bus, config, master, timeout, instead })
    }

    /// A unit that has a `[slave]` table gets its address and settings, as through the gateway.
    pub fn ask_unit(&mut self, unit: u8, request: &[u8]) -> Result<Response, Failure> {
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
        let (response, _) = self.ask(address, request, profile)?;
        // The next command of a script knows nothing of this one, so the line must settle first.
        std::thread::sleep(match response {
            Response::Broadcast => self.bus.turnaround,
            Response::Silence | Response::Damaged => late_window,
            Response::Normal(_) | Response::Exception(_) => Duration::ZERO,
        });
        Ok(response)
    }

    fn table_of(&self, unit: u8) -> Result<Option<&Slave>, Failure> {
        let refuse = |message: String| Err(Failure::Usage(message));
        let (here, elsewhere): (Vec<&Slave>, Vec<&Slave>) = (self.config.slaves.iter())
            .filter(|slave| slave.unit == unit)
            .partition(|slave| slave.bus == self.bus.name);
        if let Some(first) = here.first() {
            let Some(other) = here.iter().find(|other| other.address != first.address) else {
                return Ok(Some(first));
            };
            return refuse(format!(
                "slaves `{}` and `{}` are both unit {unit}. Ask one's listener with --gateway, or \
                 its address with --device",
                first.name, other.name
            ));
        }
        if let Some(Slave { bus, .. }) = elsewhere.iter().find(|slave| slave.listeners.is_all()) {
            return refuse(format!("unit {unit} is on another bus. Use --bus {bus}"));
        }
        let maps = &self.config.maps;
        if maps.iter().any(|map| map.units.contains(unit.into()) && map.listeners.is_all()) {
            let cure = "Ask it with --gateway, or ask its slaves";
            return refuse(format!("unit {unit} is made of [map] tables. {cure}"));
        }
        Ok(None)
    }

    fn check_broadcast(&self, request: &[u8]) -> Result<(), Failure> {
        let message = match (self.bus.broadcast, is_read(request)) {
            (Broadcast::Refuse, _) => "the bus has broadcast = \"refuse\". Name a unit",
            (Broadcast::Silent | Broadcast::Acknowledge, true) => {
                "unit 0 is the broadcast, which gets no reply. For a slave that answers it, add \
                 --set broadcast=await-reply"
            }
            _ => return Ok(()),
        };
        Err(Failure::Usage(message.to_owned()))
    }

    /// Also returns the time to the reply's first byte.
    pub fn ask(
        &mut self,
        address: u8,
        request: &[u8],
        profile: Profile,
    ) -> Result<(Response, Duration), Failure> {
        let profile = Arc::new(Profile { retry_writes: false, offline_after: 0, ..profile });
        let answer = self.master.ask(address, request, &profile);
        let awaited =
            !self.bus.is_broadcast(address) || self.bus.broadcast == Broadcast::AwaitReply;
        let response = match (answer.outcome, answer.reply) {
            (Outcome::Ok | Outcome::Exception, Some(reply)) if awaited => {
                Response::of(request, reply)
            }
            (Outcome::Ok, _) => Response::Broadcast,
            (Outcome::Timeout, _) => Response::Silence,
            (Outcome::Down, _) => return Err(self.why_down(&profile)),
            _ => Response::Damaged,
        };
        Ok((response, answer.response_time.unwrap_or_default()))
    }

    fn why_down(&self, Profile { speed, .. }: &Profile) -> Failure {
        match (self.master.trouble(), &self.bus.link) {
            (Some(why), _) => Failure::Runtime(why.to_owned()),
            (None, link) if link.medium().is_network() => {
                not_open((format!("{link} ended the connection"), Outage::HangsUp), self.instead)
            }
            (None, link) => Failure::Runtime(format!(
                "{link} has failed, or cannot do {speed}. Check it with `rtugate doctor`"
            )),
        }
    }
}

/// Why a link is not open. `instead` is what the user can do if a gateway has it.
pub fn not_open((why, outage): (String, Outage), instead: &str) -> Failure {
    Failure::Runtime(match outage {
        Outage::Held | Outage::HangsUp => format!("{why}. If a gateway has it, {instead}"),
        _ => why,
    })
}

/// The bus of that name, or else the only one.
pub fn choose_bus(Config { buses, .. }: &Config, name: Option<&str>) -> Result<Bus, Failure> {
    let chosen = buses.iter().find(|bus| name.map_or(buses.len() == 1, |name| bus.name == name));
    chosen.cloned().ok_or_else(|| {
        let names: Vec<&str> = buses.iter().map(|bus| bus.name.as_str()).collect();
        Failure::Usage(format!("choose a bus with --bus: {}", names.join(" or ")))
    })
}

/// Not every gateway locks its port, and two masters would take each other's replies.
pub fn check_alone(bus: &Bus) -> Result<(), (String, Outage)> {
    let Some(port) = bus.link.serial() else { return Ok(()) };
    let device = port.device.clone();
    // Whoever made a pty usually keeps it open, without reading from it.
    let is_pty = device.canonicalize().is_ok_and(|path| path.starts_with("/dev/pts"));
    let holders = if is_pty { Vec::new() } else { serial::holders(Path::new("/"), &device) };
    if holders.is_empty() {
        Ok(())
    } else {
        Err((serial::Error { device, cause: PortFault::Held(holders) }.to_string(), Outage::Held))
    }
}
