//! `rtugate doctor`
//!
//! [`system`] and [`sockets`] gather facts from `/dev`, `/proc` and `/sys`, and never open a port,
//! so a running gateway is not disturbed. [`serial`], [`pi`] and [`listen`] judge the facts.
//! [`direction`] does both for direction control, and [`remote`] for a device on the network.

mod direction;
mod listen;
mod pi;
mod remote;
mod serial;
mod sockets;
mod system;

use std::fmt;
use std::path::{Path, PathBuf};

use super::output::printable;
use super::settings::Settings;
use super::{Failure, print};
use crate::config::{self, Config, Link, Override, Protocol};
use crate::link;
use crate::protocol::timing::Mode;
pub use serial::candidates;
pub use system::Machine;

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

pub struct Finding {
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

pub fn run(args: Args) -> Result<(), Failure> {
    let system = Machine::new(&args.root);
    let (config, source) = configuration(&args.settings, &system)?;
    let mut findings = examine(&system, &config);
    findings.insert(0, source);
    print(report(&findings))?;
    match findings.iter().filter(|finding| finding.level == Level::Problem).count() {
        0 => print("\nNo problem found.\n"),
        1 => Err(Failure::Runtime("found 1 problem".to_owned())),
        count => Err(Failure::Runtime(format!("found {count} problems"))),
    }
}

/// Findings have names that other programs chose, so each line is made printable.
pub fn report(findings: &[Finding]) -> String {
    let line = |label: &str, text: &str| format!("{label:9}{}\n", printable(text));
    let mut text = String::new();
    for finding in findings {
        let level = match finding.level {
            Level::Ok => "ok",
            Level::Note => "note",
            Level::Problem => "PROBLEM",
        };
        text += &line(level, &finding.text);
        text.extend(finding.cure.iter().map(|cure| line("", cure)));
    }
    text
}

pub fn examine(system: &Machine, config: &Config) -> Vec<Finding> {
    let judge_port = |port: &config::Port, modes: &[Mode], has_echo: bool| {
        let findings = serial::judge(system, &port.device, modes);
        findings.into_iter().chain(direction::judge(system, port, has_echo))
    };
    let mut findings: Vec<Finding> = config.warnings.iter().map(Finding::note).collect();
    let streams = config.listeners.iter().filter(|listener| listener.protocol != Protocol::Udp);
    let own: Vec<_> =
        streams.filter_map(|listener| listener.address).chain(config.http.address).collect();
    for bus in &config.buses {
        let slaves = config.slaves.iter().filter(|slave| slave.bus == bus.name);
        let modes: Vec<Mode> =
            slaves.map(|slave| slave.profile.speed.mode).chain([bus.defaults.speed.mode]).collect();
        match &bus.link {
            Link::Serial(port) => findings.extend(judge_port(port, &modes, bus.echo)),
            Link::Network(network) => findings.extend(remote::judge(system, network, &own)),
        }
    }
    for listener in config.listeners.iter().filter_map(|listener| listener.serial.as_ref()) {
        let port = &listener.port;
        findings.extend(judge_port(port, &[port.speed.mode], listener.echo == Some(true)));
    }
    let listeners = config.listeners.iter().filter_map(|listener| {
        Some((format!("[listener.{}]", listener.name), listener.address?, listener.protocol))
    });
    let http = config.http.address.map(|address| ("[http]".to_owned(), address, Protocol::Tcp));
    for (table, address, protocol) in listeners.chain(http) {
        findings.extend(listen::judge(system, &table, address, protocol == Protocol::Udp));
    }
    findings
}

/// Whether a running gateway is seen to have the port open, or to be connected to the device.
pub fn has_gateway(link: &Link) -> bool {
    let root = Path::new("/");
    match link {
        Link::Serial(port) => {
            link::serial::holders(root, &port.device).iter().any(|holder| holder.name == OWN_NAME)
        }
        Link::Network(config::Network { endpoint, .. }) => {
            let addresses = link::tcp::resolve(&endpoint.host, endpoint.port).unwrap_or_default();
            let clients = sockets::clients(&Machine::new(root), &addresses);
            clients.iter().any(|client| client.gateway().is_some())
        }
    }
}

/// The configuration that `run` would use. Before there is any, the defaults on the likeliest port.
fn configuration(settings: &Settings, system: &Machine) -> Result<(Config, Finding), Failure> {
    let mut sources = settings.sources();
    let finding = match sources.file.clone() {
        None => Finding::ok("the settings are valid"),
        Some(file) if file != Path::new(config::DEFAULT_PATH) => {
            Finding::ok(format!("{} is valid", file.display()))
        }
        Some(file) if system.path(&file).try_exists().unwrap_or(true) => {
            sources.file = Some(system.path(&file));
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

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn the_name_of_a_program_on_the_port_cannot_steer_the_terminal() {
        let root = tempfile::tempdir().unwrap();
        let system = Machine::new(root.path());
        for folder in ["/dev", "/proc/5000321/fd"] {
            fs::create_dir_all(system.path(folder)).unwrap();
        }
        fs::write(system.path("/dev/ttyUSB7"), "").unwrap();
        fs::write(system.path("/proc/5000321/comm"), "a\x1B[2Jb\n").unwrap();
        std::os::unix::fs::symlink("/dev/ttyUSB7", system.path("/proc/5000321/fd/3")).unwrap();
        let text = report(&serial::judge(&system, Path::new("/dev/ttyUSB7"), &[]));
        assert!(text.contains("a [2Jb (pid 5000321) has /dev/ttyUSB7 open"), "{text:?}");
    }
}
