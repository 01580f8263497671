//! `rtugate setup`: from a wired adapter to a working file.
//!
//! The steps fill a [`Draft`], and nothing is written before the last of them.

mod dialogue;
mod draft;
mod master;
mod next;
mod slaves;
mod target;

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use super::doctor::{self, Machine};
use super::output::{print, tell};
use super::settings::PortFlags;
use super::{Failure, client, scan};
use crate::config::{self, DEFAULT_PATH, Sources};
use dialogue::Dialogue;
use draft::Draft;
use target::Target;

/// What the user can do if a gateway has the link.
const STOP_FIRST: &str = "first run `sudo systemctl stop rtugate`";

#[derive(clap::Args)]
#[command(after_help = "Only reads are sent. Example: sudo rtugate setup")]
#[command(mut_arg("device", |it| it.help("A serial port, tcp://HOST:PORT or rtu-over-tcp://HOST:PORT [default: the likeliest port]")))]
#[command(mut_arg("baud", |it| it.help("The line's speed [default: the first at which a slave answers]")))]
#[command(mut_arg("mode", |it| it.help("Data bits, parity and stop bits, such as 8N1")))]
pub struct Args {
    /// Ask nothing, and take every suggestion
    #[arg(short, long)]
    yes: bool,
    /// The file to write [default: /etc/rtugate/rtugate.toml]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Replace a file that was edited, and keep it as FILE.old
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    port: PortFlags,
    /// Where clients will connect
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:502")]
    listen: String,
    /// Where the status page and metrics will be served, or off
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:9502")]
    http: String,
    /// How long to wait for each address [default: 90ms, or 300ms on the network]
    #[arg(long, value_name = "TIME", value_parser = client::timeout)]
    timeout: Option<Duration>,
    /// If the line has a master, how long to listen to it
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = client::timeout)]
    duration: Duration,
    #[command(flatten)]
    options: scan::SearchOptions,
    /// Look for ports in the system whose files are under this folder
    #[arg(long, value_name = "FOLDER", default_value = "/", hide = true)]
    root: PathBuf,
}

pub fn run(mut args: Args) -> Result<(), Failure> {
    let dialogue = Dialogue::new(args.yes)?;
    let output = Sources::new(args.output.clone(), Vec::new()).file;
    let target = Target::claim(&output.unwrap_or(DEFAULT_PATH.into()), args.force, &dialogue)?;

    let machine = Machine::new(&args.root);
    args.port.device = Some(device(&args, &machine, &dialogue)?);
    let mut draft = Draft::new(&args.port, &args.listen, &args.http);
    tell(doctor::report(&doctor::examine(&machine, &draft.config()?)));
    let readings = match master::detect(&args, &draft, &dialogue)? {
        Some(traffic) => master::offer_listening(&traffic, args.duration, &mut draft, &dialogue)?,
        None => slaves::find(&args, &mut draft, &dialogue)?,
    };

    let text = draft.text()?;
    let config = config::parse(&text, &target.path, &[])?;
    let kept = target.save(&text)?;
    tell(format_args!("\nWrote {}.", target.path.display()));
    if let Some(kept) = kept {
        tell(format_args!("The old file is now {}.", kept.display()));
    }

    let is_the_services = machine.has_service()
        && machine.path(DEFAULT_PATH).canonicalize().is_ok_and(|path| path == target.path);
    let started = if is_the_services { offer_service(&machine, &dialogue) } else { Ok(false) };
    let start = (!matches!(started, Ok(true))).then(|| next::start(&target.path, is_the_services));
    print(next::text(&config, start, &readings))?;
    started.map(drop)
}

fn device(args: &Args, machine: &Machine, dialogue: &Dialogue) -> Result<String, Failure> {
    if let Some(device) = &args.port.device {
        // The service runs in another folder. Links stay, since they are the names that last.
        let absolute = std::path::absolute(device).ok().filter(|path| path.exists());
        return Ok(absolute.map_or_else(|| device.clone(), |path| path.display().to_string()));
    }
    let ports = doctor::candidates(machine);
    if ports.is_empty() {
        let message = "found no serial port. Plug the adapter in, or name a port or \
                       tcp://HOST:PORT with --device";
        return Err(Failure::Runtime(message.to_owned()));
    }
    dialogue.choose_port(&ports)
}

/// Says whether the service was started.
fn offer_service(machine: &Machine, dialogue: &Dialogue) -> Result<bool, Failure> {
    let question = "Restart the service, and start it at every boot?";
    if !machine.has("/run/systemd/system") || !dialogue.confirm(question, true)? {
        return Ok(false);
    }
    for verb in ["enable", "restart"] {
        let why = match Command::new("systemctl").args([verb, "rtugate"]).status() {
            Ok(status) if status.success() => continue,
            Ok(status) => status.to_string(),
            Err(error) => error.to_string(),
        };
        return Err(Failure::Runtime(format!(
            "the file is written, but `systemctl {verb} rtugate` failed ({why}). \
             See `journalctl -u rtugate`"
        )));
    }
    tell("The service is running.");
    Ok(true)
}
