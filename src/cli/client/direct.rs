//! Asks straight on a port or a connection, with the gateway's own bus code.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::{Failure, Response};
use crate::bus::Master;
use crate::config::{Broadcast, Bus, Config, Map, Profile, Slave};
use crate::exchange::{Outage, Outcome};
use crate::link::serial::{self, PortFault};
use crate::protocol::request::is_read;
use crate::protocol::timing::Speed;

const SHARED: &str = "If a gateway has that connection, use --gateway instead";

pub struct BusClient {
    pub bus: Bus,
    /// There are other buses, so a `[slave]` table must say which it is on.
    pub has_siblings: bool,
    pub master: Master,
    slaves: Vec<Slave>,
    maps: Vec<Map>,
    /// From `--timeout`.
    pub timeout: Option<Duration>,
    /// If set, a request fails with this message once another master has been heard.
    pub rival_message: Option<&'static str>,
}

impl BusClient {
    pub fn open(
        config: Config,
        name: Option<&str>,
        timeout: Option<Duration>,
    ) -> Result<Self, Failure> {
        let bus = choose_bus(&config, name)?;
        Self::on(bus, config, timeout, |why, outage| match outage {
            Outage::Held => format!("{why}. If that is a gateway, use --gateway instead"),
            Outage::HangsUp => format!("{why}. {SHARED}"),
            _ => why,
        })
    }

    /// `advise` adds the command's own cure to the reason why the link did not open.
    pub fn on(
        mut bus: Bus,
        Config { buses, slaves, maps, .. }: Config,
        timeout: Option<Duration>,
        advise: fn(String, Outage) -> String,
    ) -> Result<Self, Failure> {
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
        let master = master.map_err(|(why, outage)| Failure::Runtime(advise(why, outage)))?;
        Ok(Self {
            master,
            bus,
            has_siblings: buses.len() > 1,
            slaves,
            maps,
            timeout,
            rival_message: None,
        })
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
        let (here, elsewhere): (Vec<&Slave>, Vec<&Slave>) = (self.slaves.iter())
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
        if self.maps.iter().any(|map| map.units.contains(unit.into()) && map.listeners.is_all()) {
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
        if let Some(message) = self.rival_stop() {
            return Err(Failure::Runtime(message.to_owned()));
        }
        let awaited =
            !self.bus.is_broadcast(address) || self.bus.broadcast == Broadcast::AwaitReply;
        let response = match (answer.outcome, answer.reply) {
            (Outcome::Ok | Outcome::Exception, Some(reply)) if awaited => {
                Response::of(request, reply)
            }
            (Outcome::Ok, _) => Response::Broadcast,
            (Outcome::Timeout, _) => Response::Silence,
            (Outcome::Down, _) => return Err(Failure::Runtime(self.why_down(profile.speed))),
            _ => Response::Damaged,
        };
        Ok((response, answer.response_time.unwrap_or_default()))
    }

    /// Why nothing more may be sent, if another master is the reason.
    pub fn rival_stop(&self) -> Option<&'static str> {
        self.rival_message.filter(|_| self.master.heard_rival())
    }

    fn why_down(&self, speed: Speed) -> String {
        match (self.master.trouble(), &self.bus.link) {
            (Some(why), _) => why.to_owned(),
            (None, link) if link.medium().is_network() => {
                format!("{link} ended the connection. {SHARED}")
            }
            (None, link) => {
                format!("{link} has failed, or cannot do {speed}. Check it with `rtugate doctor`")
            }
        }
    }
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
