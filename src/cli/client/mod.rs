//! Where `read`, `write` and `scan` send their requests: a gateway, or a bus of their own.

pub mod advice;
mod direct;
mod gateway;
pub mod readout;
pub mod values;

use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use clap::ArgGroup;

use super::Failure;
use super::settings::PortFlags;
use crate::config::{Config, Medium, Override, Sources};
use crate::protocol::{exception, reply};
pub use direct::{BusClient, check_alone, choose_bus, not_open};
pub use gateway::GatewayClient;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Where to ask")]
#[command(group = ArgGroup::new("port").args(["device", "config"]).multiple(true).conflicts_with("gateway"))]
#[command(group = ArgGroup::new("line").args(["bus", "baud", "mode", "direction", "set"]).multiple(true)
    .requires("port").conflicts_with("gateway"))]
pub struct Args {
    /// A Modbus TCP gateway [default: 127.0.0.1:502, unless --device or --config is given]
    #[arg(short, long, value_name = "HOST[:PORT]")]
    gateway: Option<String>,
    /// Use the port of this configuration, with its settings
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Which of the configuration's buses
    #[arg(long, value_name = "NAME")]
    pub bus: Option<String>,
    #[command(flatten)]
    pub port: PortFlags,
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
        self.open_with(self.config()?)
    }

    /// `config` is from [`Self::config`], since a file that is a pipe can be read only once.
    pub fn open_with(&self, config: Option<Config>) -> Result<Destination, Failure> {
        let Some(config) = config else {
            let address = self.gateway.as_deref().unwrap_or("127.0.0.1");
            return Ok(Destination::Gateway(GatewayClient::connect(address, self.timeout)?.into()));
        };
        BusClient::open(config, self.bus.as_deref(), self.timeout, "use --gateway instead")
            .map(|client| Destination::Bus(client.into()))
    }

    /// `None` if a gateway is meant.
    pub fn config(&self) -> Result<Option<Config>, Failure> {
        if self.port.device.is_none() && self.config.is_none() {
            return Ok(None);
        }
        let bus_of = |key: &str| self.bus.as_deref().filter(|_| !key.contains('.'));
        let flags = self.port.assignments().map(|it| it.to_override(bus_of(&it.key)));
        let mut sources = Sources::new(self.config.clone(), flags.collect());
        // These commands listen on nothing, so the default addresses are not their own.
        if sources.file.is_none() && self.may_be_network() {
            sources.overrides.push(Override::new("--device", "listen", "127.0.0.1:0"));
            sources.overrides.push(Override::new("--device", "http", "off"));
        }
        Ok(Some(sources.load()?))
    }

    /// Whether a device on the network may be meant, as far as the flags alone tell.
    pub fn may_be_network(&self) -> bool {
        self.port.device.as_ref().map_or(self.config.is_some(), |device| device.contains("://"))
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
