//! `rtugate doctor`
//!
//! [`system`] and [`sockets`] gather facts from `/dev`, `/proc` and `/sys`, and never open a port,
//! so a running gateway is not disturbed. [`serial`], [`pi`] and [`network`] judge the facts.
//! [`direction`] does both for direction control, and [`remote`] for a device on the network.

mod direction;
mod network;
mod pi;
mod remote;
mod serial;
mod sockets;
mod system;

use std::fmt;
use std::path::{Path, PathBuf};

use super::settings::Settings;
use super::{Failure, print};
use crate::config::{self, Config, Override, Protocol};
use crate::protocol::timing::Mode;
pub use remote::has_gateway;
use system::{System, Tree};

/// What the kernel calls a process of ours.
const OWN_NAME: &str = "rtugate";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: Settings,
    /// Examine the system whose files are under this folder
    #[arg(long, value_name = "FOLDER", default_value = "/", hide = true)]
    root: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Level {
    Ok,
    Note,
    Problem,
}

struct Finding {
    level: Level,
    text: String,
    /// Lines of advice. Commands are indented.
    cure: Vec<String>,
}

impl Finding {
    fn ok(text: impl Into<String>) -> Self {
        Self { level: Level::Ok, text: text.into(), cure: Vec::new() }
    }

    fn note(text: impl Into<String>) -> Self {
        Self { level: Level::Note, ..Self::ok(text) }
    }

    fn problem(text: impl Into<String>) -> Self {
        Self { level: Level::Problem, ..Self::ok(text) }
    }

    fn advise(mut self, line: impl Into<String>) -> Self {
        self.cure.push(line.into());
        self
    }

    fn command(self, command: impl fmt::Display) -> Self {
        self.advise(format!("  {command}"))
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let level = match self.level {
            Level::Ok => "ok",
            Level::Note => "note",
            Level::Problem => "PROBLEM",
        };
        writeln!(f, "{level:9}{}", self.text)?;
        self.cure.iter().try_for_each(|line| writeln!(f, "{:9}{line}", ""))
    }
}

pub fn run(args: Args) -> Result<(), Failure> {
    let tree = Tree::new(&args.root);
    let system = tree.system();
    let (config, source) = configuration(&args.settings, &tree, &system)?;
    let mut findings = vec![source];
    findings.extend(config.warnings.iter().map(Finding::note));
    let streams = config.listeners.iter().filter(|listener| listener.protocol != Protocol::Udp);
    let own: Vec<_> =
        streams.filter_map(|listener| listener.address).chain(config.http.address).collect();
    for bus in &config.buses {
        let port = match &bus.link {
            config::Link::Serial(port) => port,
            config::Link::Network(network) => {
                findings.extend(remote::judge(&tree, network, &own));
                continue;
            }
        };
        let slaves = config.slaves.iter().filter(|slave| slave.bus == bus.name);
        let modes: Vec<Mode> =
            slaves.map(|slave| slave.profile.speed.mode).chain([bus.defaults.speed.mode]).collect();
        let device = tree.device(&port.device);
        findings.extend(serial::judge(&system, &port.device, &modes, device.as_ref()));
        findings.extend(direction::judge(&tree, &system, port, bus.echo, device.as_ref()));
    }
    for listener in config.listeners.iter().filter_map(|listener| listener.serial.as_ref()) {
        let (port, echo) = (&listener.port, listener.echo == Some(true));
        let device = tree.device(&port.device);
        findings.extend(serial::judge(&system, &port.device, &[port.speed.mode], device.as_ref()));
        findings.extend(direction::judge(&tree, &system, port, echo, device.as_ref()));
    }
    let listeners = config.listeners.iter().filter_map(|listener| {
        Some((format!("[listener.{}]", listener.name), listener.address?, listener.protocol))
    });
    let http = config.http.address.map(|address| ("[http]".to_owned(), address, Protocol::Tcp));
    for (table, address, protocol) in listeners.chain(http) {
        let facts = sockets::examine(&tree, address, protocol == Protocol::Udp);
        findings.extend(network::judge(&system, &table, &facts));
    }

    findings.iter().try_for_each(print)?;
    match findings.iter().filter(|finding| finding.level == Level::Problem).count() {
        0 => print("\nNo problem found.\n"),
        1 => Err(Failure::Runtime("found 1 problem".to_owned())),
        count => Err(Failure::Runtime(format!("found {count} problems"))),
    }
}

/// The configuration that `run` would use. Before there is any, the defaults on the likeliest port.
fn configuration(
    settings: &Settings,
    tree: &Tree,
    system: &System,
) -> Result<(Config, Finding), Failure> {
    let mut sources = settings.sources();
    let finding = match sources.file.clone() {
        None => Finding::ok("the settings are valid"),
        Some(file) if file != Path::new(config::DEFAULT_PATH) => {
            Finding::ok(format!("{} is valid", file.display()))
        }
        Some(file) if tree.path(&file).try_exists().unwrap_or(true) => {
            sources.file = Some(tree.path(&file));
            Finding::ok(format!("{} is valid", file.display()))
        }
        Some(file) => {
            let device = serial::likeliest(system);
            sources.file = None;
            sources.overrides.push(Override::new("--device", "device", &device));
            Finding::note(format!("there is no {}, so this checks {device}", file.display()))
                .advise("Name another port with --device, or a file with --config.")
        }
    };
    Ok((sources.load()?, finding))
}
