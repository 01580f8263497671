//! The flags that set keys of the configuration.

use std::path::PathBuf;

use crate::config::{Override, Sources};

#[derive(clap::Args)]
#[command(after_help = "Flags override RTUGATE_* variables, which override the file.\n\
                        --set reaches any table: --set slave.meter.timeout=2s")]
pub struct Settings {
    /// The configuration file [default: /etc/rtugate/rtugate.toml, unless a device is given]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    port: PortFlags,
    /// How long a slave may take to begin its reply [default: 750ms, or 3s on the network]
    #[arg(long, value_name = "TIME")]
    timeout: Option<String>,
    /// Where clients connect [default: 0.0.0.0:502]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Where the status page and metrics are served, or off [default: 0.0.0.0:9502]
    #[arg(long, value_name = "ADDR")]
    http: Option<String>,
    /// error, warn, info, debug, or trace for every frame [default: info]
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<String>,
    /// text or json [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<String>,
}

#[derive(clap::Args)]
pub struct PortFlags {
    /// A serial port such as /dev/serial0, or tcp://HOST:PORT, or rtu-over-tcp://HOST:PORT
    #[arg(long, value_name = "PATH")]
    pub device: Option<String>,
    /// The line's speed [default: 9600]
    #[arg(long, value_name = "RATE")]
    baud: Option<String>,
    /// Data bits, parity and stop bits [default: 8N1]
    #[arg(long)]
    mode: Option<String>,
    /// Who switches the RS-485 driver: auto, kernel, rts or gpio [default: auto]
    #[arg(long, value_name = "WHO")]
    direction: Option<String>,
    /// Any other setting, such as echo=true or gpio_line=GPIO4
    #[arg(long, value_name = "KEY=VALUE", value_parser = Assignment::parse)]
    set: Vec<Assignment>,
}

/// A key and its value, with the flag that a mistake is laid at.
#[derive(Clone)]
pub struct Assignment {
    flag: String,
    pub key: String,
    pub value: String,
}

impl Settings {
    pub fn sources(&self) -> Sources {
        let own = named([
            ("timeout", &self.timeout),
            ("listen", &self.listen),
            ("http", &self.http),
            ("log_level", &self.log_level),
            ("log_format", &self.log_format),
        ]);
        let flags = own.chain(self.port.assignments()).map(|it| it.to_override(None));
        Sources::new(self.config.clone(), flags.collect())
    }
}

impl PortFlags {
    /// Those of `--set` come last, so they win.
    pub fn assignments(&self) -> impl Iterator<Item = Assignment> {
        let own = named([
            ("device", &self.device),
            ("baud", &self.baud),
            ("mode", &self.mode),
            ("direction", &self.direction),
        ]);
        own.chain(self.set.iter().cloned())
    }

    pub fn has_speed(&self) -> bool {
        self.assignments().any(|it| it.key == "baud" || it.key == "mode")
    }
}

impl Assignment {
    /// As `--set` gives it.
    pub fn new(key: &str, value: impl ToString) -> Self {
        Self { flag: format!("--set {key}"), key: key.to_owned(), value: value.to_string() }
    }

    fn parse(text: &str) -> Result<Self, &'static str> {
        let (key, value) = text.split_once('=').ok_or("write KEY=VALUE, such as echo=true")?;
        Ok(Self::new(key.trim(), value))
    }

    /// With a `bus`, the key is taken for one of that bus.
    pub fn to_override(&self, bus: Option<&str>) -> Override {
        let table = bus.map(|bus| format!("bus.{bus}.")).unwrap_or_default();
        Override::new(&self.flag, &(table + &self.key), &self.value)
    }
}

/// Those that were given, of flags that are named after their keys.
fn named<const N: usize>(flags: [(&str, &Option<String>); N]) -> impl Iterator<Item = Assignment> {
    flags.into_iter().filter_map(|(key, value)| {
        let flag = format!("--{}", key.replace('_', "-"));
        Some(Assignment { flag, key: key.to_owned(), value: value.clone()? })
    })
}
