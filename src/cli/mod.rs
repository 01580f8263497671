//! The command line, one file a command.

mod check;
mod client;
mod completions;
mod demo;
mod doctor;
mod health;
mod import_mbusd;
mod man;
mod monitor;
mod read;
mod run;
mod scan;
mod settings;
mod write;

use std::fmt::Display;
use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::{config, service};

/// A Modbus gateway for RS-485 lines and network devices
#[derive(Parser)]
#[command(name = "rtugate", version, after_help = "Try it without hardware: rtugate demo")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Run(settings::Settings),
    /// Run the gateway on a simulated line with five devices
    Demo(demo::Args),
    /// Validate a configuration, and print the settings in effect
    Check(settings::Settings),
    /// Find what keeps the gateway from its serial port or its listen address
    Doctor(doctor::Args),
    /// Exit with 0 if the running gateway has all its ports open, and else with 1
    Health(settings::Settings),
    /// Find the slaves on a port or behind a gateway
    Scan(scan::Args),
    /// Read coils, inputs or registers
    Read(read::Args),
    /// Write coils or registers
    Write(write::Args),
    /// Follow a running gateway's traffic
    Monitor(monitor::Args),
    /// Print the configuration that matches an mbusd.conf
    ImportMbusd(import_mbusd::Args),
    /// Print a shell's completion script
    Completions(completions::Args),
    /// Write the manual pages into a folder
    Man(man::Args),
}

/// Why a command failed. The text names the cause and the cure.
#[derive(Debug)]
enum Failure {
    /// Exit code 1.
    Runtime(String),
    /// Exit code 2: bad usage or configuration.
    Usage(String),
}

impl From<config::Error> for Failure {
    fn from(error: config::Error) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<service::Error> for Failure {
    fn from(error: service::Error) -> Self {
        match error {
            service::Error::Config(error) => error.into(),
            other => Self::Runtime(other.to_string()),
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Run(settings) => run::run(&settings),
        Command::Demo(args) => demo::run(args),
        Command::Check(settings) => check::run(&settings),
        Command::Doctor(args) => doctor::run(args),
        Command::Health(settings) => health::run(&settings),
        Command::Scan(args) => scan::run(args),
        Command::Read(args) => read::run(args),
        Command::Write(args) => write::run(args),
        Command::Monitor(args) => monitor::run(args),
        Command::ImportMbusd(args) => import_mbusd::run(args),
        Command::Completions(args) => completions::run(&args),
        Command::Man(args) => man::run(&args),
    };
    let (code, message) = match result {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Runtime(message)) => (1, message),
        Err(Failure::Usage(message)) => (2, message),
    };
    tell(format_args!("error: {message}"));
    ExitCode::from(code)
}

/// Writes a result to standard output. A reader that has left, as `head` does, is no failure.
fn print(text: impl Display) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    match write!(out, "{text}").and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::Runtime(format!("cannot write the output: {error}")))
        }
        _ => Ok(()),
    }
}

/// Writes a line to standard error, without the panic of `eprintln!` if that is closed.
fn tell(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// An address to connect to, which a wildcard is not.
fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        let v4 = address.is_ipv4();
        address.set_ip(if v4 { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    address
}
