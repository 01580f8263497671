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

use super::settings::Settings;
use super::{Failure, print};
use crate::config::{self, Config, Link, Override, Protocol};
use crate::link;
use crate::protocol::timing::Mode;
pub use serial::candidates;
pub use system::RootFolder;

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
pub enum Level {
    Ok,
    Note,
    Problem,
}

pub struct Finding {
    pub level: Level,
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
    let tree = RootFolder::new(&args.root);
    let (config, source) = configuration(&args.settings, &tree)?;
    let mut findings = vec![source];
    examine(&tree, &config, &mut |finding| findings.push(finding));
    findings.iter().try_for_each(print)?;
    match findings.iter().filter(|finding| finding.level == Level::Problem).count() {
        0 => print("\nNo problem found.\n"),
        1 => Err(Failure::Runtime("found 1 problem".to_owned())),
        count => Err(Failure::Runtime(format!("found {count} problems"))),
    }
}

/// Hands each finding to `found` as it is made. It prints nothing.
pub fn examine(tree: &RootFolder, config: &Config, found: &mut dyn FnMut(Finding)) {
    let system = tree.system();
    let mut report = |findings: Vec<Finding>| findings.into_iter().for_each(&mut *found);
    let judge_port = |port: &config::Port, modes: &[Mode], has_echo: bool| {
        let device = tree.device(&port.device);
        let mut findings = serial::judge(&system, &port.device, modes, device.as_ref());
        findings.extend(direction::judge(tree, &system, port, has_echo, device.as_ref()));
        findings
    };
    report(config.warnings.iter().map(Finding::note).collect());
    let streams = config.listeners.iter().filter(|listener| listener.protocol != Protocol::Udp);
    let own: Vec<_> =
        streams.filter_map(|listener| listener.address).chain(config.http.address).collect();
    for bus in &config.buses {
        let slaves = config.slaves.iter().filter(|slave| slave.bus == bus.name);
        let modes: Vec<Mode> =
            slaves.map(|slave| slave.profile.speed.mode).chain([bus.defaults.speed.mode]).collect();
        report(match &bus.link {
            Link::Serial(port) => judge_port(port, &modes, bus.echo),
            Link::Network(network) => remote::judge(tree, network, &own),
        });
    }
    for listener in config.listeners.iter().filter_map(|listener| listener.serial.as_ref()) {
        let port = &listener.port;
        report(judge_port(port, &[port.speed.mode], listener.echo == Some(true)));
    }
    let listeners = config.listeners.iter().filter_map(|listener| {
        Some((format!("[listener.{}]", listener.name), listener.address?, listener.protocol))
    });
    let http = config.http.address.map(|address| ("[http]".to_owned(), address, Protocol::Tcp));
    for (table, address, protocol) in listeners.chain(http) {
        report(listen::judge(tree, &system, &table, address, protocol == Protocol::Udp));
    }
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
            let clients = sockets::clients(&RootFolder::new(root), &addresses);
            clients.iter().any(|client| client.gateway().is_some())
        }
    }
}

/// The configuration that `run` would use. Before there is any, the defaults on the likeliest port.
pub fn configuration(settings: &Settings, tree: &RootFolder) -> Result<(Config, Finding), Failure> {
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
            let device = serial::likeliest(&tree.system());
            sources.file = None;
            sources.overrides.push(Override::new("--device", "device", &device));
            Finding::note(format!("there is no {}, so this checks {device}", file.display()))
                .advise("Name another port with --device, or a file with --config.")
        }
    };
    Ok((sources.load()?, finding))
}
