//! The command line, one file a command.
//!
//! [`client`] reaches a slave, [`net`] a running gateway, and [`output`] prints.

mod check;
mod client;
mod completions;
mod demo;
mod doctor;
mod health;
mod import_mbusd;
mod man;
mod monitor;
mod net;
mod output;
mod read;
mod run;
mod scan;
mod settings;
mod setup;
mod write;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::{config, service};
use output::{print, tell};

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
    /// Find the port and its slaves, and write the configuration
    Setup(setup::Args),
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
#[derive(Debug, thiserror::Error)]
enum Failure {
    /// Exit code 1.
    #[error("{0}")]
    Runtime(String),
    /// Exit code 1: a request was sent, and brought no normal reply. The fields are those of the JSON.
    #[error("{message}")]
    Request { kind: &'static str, exception: Option<u8>, message: String },
    /// Exit code 1: `setup` has heard another master, and sends no more.
    #[error(
        "heard another master, so the search has stopped and nothing was written. Run this again \
         with --set listen_only=true and a --duration of two of its periods, or disconnect that master"
    )]
    Rival,
    /// Exit code 2: bad usage or configuration.
    #[error("{0}")]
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
        Command::Setup(args) => setup::run(args),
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
    let Err(failure) = result else { return ExitCode::SUCCESS };
    tell(format_args!("error: {failure}"));
    ExitCode::from(if matches!(failure, Failure::Usage(_)) { 2 } else { 1 })
}
