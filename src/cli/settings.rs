//! The flags that say what the configuration is, for `run`, `check` and `doctor`.

use std::path::PathBuf;

use crate::config::{Override, Sources};

#[derive(clap::Args)]
#[command(after_help = "Flags override RTUGATE_* variables, which override the file.")]
pub struct Settings {
    /// The configuration file [default: /etc/rtugate/rtugate.toml, unless a device is given]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A serial port such as /dev/serial0, or tcp://HOST:PORT, or rtu-over-tcp://HOST:PORT
    #[arg(long, value_name = "PATH")]
    device: Option<String>,
    /// The line's speed [default: 9600]
    #[arg(long, value_name = "RATE")]
    baud: Option<String>,
    /// Data bits, parity and stop bits [default: 8N1]
    #[arg(long)]
    mode: Option<String>,
    /// Who switches the RS-485 driver: auto, kernel, rts or gpio [default: auto]
    #[arg(long, value_name = "WHO")]
    direction: Option<String>,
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
    /// Any other setting, such as echo=true or slave.meter.timeout=2s
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
}

impl Settings {
    pub fn sources(&self) -> Sources {
        let named = [
            ("device", &self.device),
            ("baud", &self.baud),
            ("mode", &self.mode),
            ("direction", &self.direction),
            ("timeout", &self.timeout),
            ("listen", &self.listen),
            ("http", &self.http),
            ("log_level", &self.log_level),
            ("log_format", &self.log_format),
        ];
        let flags = named.into_iter().filter_map(|(key, value)| {
            let flag = format!("--{}", key.replace('_', "-"));
            Some(Override::new(&flag, key, value.as_ref()?))
        });
        let set =
            self.set.iter().map(|(key, value)| Override::new(&format!("--set {key}"), key, value));
        Sources::new(self.config.clone(), flags.chain(set).collect())
    }
}

pub fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE, such as echo=true")?;
    Ok((key.to_owned(), value.to_owned()))
}
