//! Where `read`, `write` and `scan` send their requests: a gateway, or a bus of their own.

pub mod advice;
mod direct;
mod gateway;
pub mod readout;
pub mod values;

use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;

use super::Failure;
use crate::config::{Medium, Override, Sources};
use crate::protocol::{exception, reply};
pub use direct::{BusClient, choose_bus};
use gateway::GatewayClient;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Where to ask")]
#[command(group = clap::ArgGroup::new("port").multiple(true).conflicts_with("gateway"))]
pub struct Args {
    /// A Modbus TCP gateway [default: 127.0.0.1:502, unless --device or --config is given]
    #[arg(short, long, value_name = "HOST[:PORT]")]
    gateway: Option<String>,
    /// A serial port, tcp://HOST:PORT or rtu-over-tcp://HOST:PORT, that no gateway is using
    #[arg(long, value_name = "PATH", group = "port")]
    device: Option<String>,
    /// Use the port of this configuration, with its settings
    #[arg(short, long, value_name = "FILE", group = "port")]
    config: Option<PathBuf>,
    /// Which of the configuration's buses
    #[arg(long, value_name = "NAME", requires = "port", conflicts_with = "gateway")]
    bus: Option<String>,
    /// The line's speed [default: 9600]
    #[arg(long, value_name = "RATE", requires = "port", conflicts_with = "gateway")]
    baud: Option<String>,
    /// Data bits, parity and stop bits [default: 8N1]
    #[arg(long, requires = "port", conflicts_with = "gateway")]
    mode: Option<String>,
    /// Who switches the RS-485 driver: auto, kernel, rts or gpio [default: auto]
    #[arg(long, value_name = "WHO", requires = "port", conflicts_with = "gateway")]
    direction: Option<String>,
    /// Any other setting of the bus, such as echo=true
    #[arg(long, value_name = "KEY=VALUE", value_parser = super::settings::assignment)]
    #[arg(requires = "port", conflicts_with = "gateway")]
    set: Vec<(String, String)>,
    /// How long to wait for a reply [default: 10s for a gateway; on a port 750ms, or 90ms to scan; on the network 3s, or 300ms]
    #[arg(long, value_name = "TIME", value_parser = timeout)]
    timeout: Option<Duration>,
}

pub enum Destination {
    Gateway(Box<GatewayClient>),
    Bus(Box<BusClient>),
}

/// What a request brought.
pub enum Response {
    /// A PDU with the size and offset that the request implies.
    Normal(Bytes),
    Exception(u8),
    Silence,
    /// Something came, but no valid reply to this request.
    Damaged,
    /// It was a broadcast, which nobody answers.
    Broadcast,
}

impl Response {
    fn of(request: &[u8], pdu: Bytes) -> Self {
        match exception::code(&pdu) {
            Some(code) => Self::Exception(code),
            None if reply::fits(request, &pdu) => Self::Normal(pdu),
            None => Self::Damaged,
        }
    }
}

impl Args {
    pub fn open(&self) -> Result<Destination, Failure> {
        if self.device.is_none() && self.config.is_none() {
            let address = self.gateway.as_deref().unwrap_or("127.0.0.1");
            return Ok(Destination::Gateway(GatewayClient::connect(address, self.timeout)?.into()));
        }
        let config = self.sources().load()?;
        Ok(Destination::Bus(BusClient::open(config, self.bus.as_deref(), self.timeout)?.into()))
    }

    /// Whether a device on the network may be meant, as far as the flags alone tell.
    pub fn may_be_network(&self) -> bool {
        self.device.as_ref().map_or(self.config.is_some(), |device| device.contains("://"))
    }

    fn sources(&self) -> Sources {
        let named = [
            ("device", &self.device),
            ("baud", &self.baud),
            ("mode", &self.mode),
            ("direction", &self.direction),
        ];
        let named = (named.into_iter())
            .filter_map(|(key, value)| Some((format!("--{key}"), key, value.as_ref()?)));
        let set = self.set.iter().map(|(key, value)| (format!("--set {key}"), key.as_str(), value));
        let flags = named.chain(set).map(|(flag, key, value)| match &self.bus {
            Some(bus) if !key.contains('.') => {
                Override::new(&flag, &format!("bus.{bus}.{key}"), value)
            }
            _ => Override::new(&flag, key, value),
        });
        let mut sources = Sources::new(self.config.clone(), flags.collect());
        // These commands listen on nothing, so the default addresses are not their own.
        if sources.file.is_none() && self.may_be_network() {
            let unused = [("listen", "127.0.0.1:0"), ("http", "off")];
            sources
                .overrides
                .extend(unused.map(|(key, value)| Override::new("--device", key, value)));
        }
        sources
    }
}

impl Destination {
    /// Returns the normal reply, or `None` after a broadcast. All else is a failure with its advice.
    pub fn ask(&mut self, unit: u8, request: &[u8]) -> Result<Option<Bytes>, Failure> {
        let response = match self {
            Self::Gateway(gateway) => gateway.ask(unit, request).map(|(response, _)| response),
            Self::Bus(client) => client.ask_unit(unit, request),
        };
        let reply = response.and_then(|response| advice::judge(self, unit, request, response));
        reply.map_err(|failure| advice::with_doubt(failure, request))
    }

    /// `None` for a gateway.
    pub fn bus(&self) -> Option<&BusClient> {
        match self {
            Self::Gateway(_) => None,
            Self::Bus(client) => Some(client),
        }
    }

    pub fn medium(&self) -> Medium {
        self.bus().map_or(Medium::Tcp, |client| client.bus.link.medium())
    }
}

pub fn timeout(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(600);
    (humantime::parse_duration(text).ok().filter(|time| allowed.contains(time)))
        .ok_or("write a duration from 1ms to 10m with its unit, such as 750ms")
}
