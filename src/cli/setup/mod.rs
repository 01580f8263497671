//! `rtugate setup`: from a wired adapter to a working file.
//!
//! The steps fill a [`Draft`], and nothing is written before the last of them.

mod dialogue;
mod draft;
mod master;
mod next;
mod slaves;
mod target;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use super::doctor::{self, RootFolder};
use super::output::{print, tell};
use super::{Failure, client, scan, settings};
use crate::config::{self, DEFAULT_PATH, Sources};
use crate::exchange::Outage;
use dialogue::Dialogue;
use draft::Draft;
use next::Start;
use target::Target;

#[derive(clap::Args)]
#[command(after_help = "Only reads are sent. Example: sudo rtugate setup")]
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
    /// A serial port, tcp://HOST:PORT or rtu-over-tcp://HOST:PORT [default: the likeliest port]
    #[arg(long, value_name = "PATH")]
    device: Option<String>,
    /// The line's speed [default: the first at which a slave answers]
    #[arg(long, value_name = "RATE")]
    baud: Option<String>,
    /// Data bits, parity and stop bits, such as 8N1
    #[arg(long)]
    mode: Option<String>,
    /// Who switches the RS-485 driver: auto, kernel, rts or gpio [default: auto]
    #[arg(long, value_name = "WHO")]
    direction: Option<String>,
    /// Any other setting of the bus, such as gpio_line=GPIO4
    #[arg(long, value_name = "KEY=VALUE", value_parser = settings::assignment)]
    set: Vec<(String, String)>,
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

pub fn run(args: &Args) -> Result<(), Failure> {
    let dialogue = Dialogue::new(args.yes)?;
    let output = Sources::new(args.output.clone(), Vec::new()).file;
    let target = Target::claim(&output.unwrap_or(DEFAULT_PATH.into()), args.force, &dialogue)?;

    let tree = RootFolder::new(&args.root);
    let mut draft = args.draft(&device(args, &tree, &dialogue)?);
    doctor::examine(&tree, &draft.config()?, &mut |finding| tell(finding.to_string().trim_end()));
    tell("");
    let readings = match master::detect(args, &draft, &dialogue)? {
        Some(traffic) => master::offer_listening(&traffic, args.duration, &mut draft, &dialogue)?,
        None => slaves::find(args, &mut draft, &dialogue)?,
    };

    let text = draft.text();
    let config = config::parse(&text, &target.path, &[])?;
    let kept = target.save(&text)?;
    tell(format_args!("\nWrote {}.", target.path.display()));
    if let Some(kept) = kept {
        tell(format_args!("The old file is now {}.", kept.display()));
    }

    let is_the_services = tree.system().service_installed
        && tree.path(DEFAULT_PATH).canonicalize().is_ok_and(|path| path == target.path);
    let started = if is_the_services { offer_service(&tree, &dialogue) } else { Ok(Start::ByHand) };
    let start = *started.as_ref().unwrap_or(&Start::AsService);
    print(next::text(&config, &target.path, start, &readings))?;
    started.map(drop)
}

/// What the demo prints for its line.
pub fn invitation(line: &Path) -> String {
    format!(
        "Five simulated devices wait on {line} at 9600 8N1. In another terminal, run:\n\n  \
         {} setup --device {line} --listen 127.0.0.1:5502 --http 127.0.0.1:9502 --output demo.toml\n\n\
         Ctrl-C stops them.\n",
        next::program(),
        line = line.display()
    )
}

fn device(args: &Args, tree: &RootFolder, dialogue: &Dialogue) -> Result<String, Failure> {
    if let Some(device) = &args.device {
        // The service runs in another folder. Links stay, since they are the names that last.
        let absolute = std::path::absolute(device).ok().filter(|path| path.exists());
        return Ok(absolute.map_or_else(|| device.clone(), |path| path.display().to_string()));
    }
    let ports = doctor::candidates(&tree.system());
    if ports.is_empty() {
        let message = "found no serial port. Plug the adapter in, or name a port or \
                       tcp://HOST:PORT with --device";
        return Err(Failure::Runtime(message.to_owned()));
    }
    dialogue.choose_port(&ports)
}

/// Adds the cure to the reason why the link did not open.
fn advise(why: String, outage: Outage) -> String {
    match outage {
        Outage::Held | Outage::HangsUp => {
            format!("{why}. If the gateway has it, first run `sudo systemctl stop rtugate`")
        }
        _ => why,
    }
}

fn offer_service(tree: &RootFolder, dialogue: &Dialogue) -> Result<Start, Failure> {
    let has_systemd = tree.has("/run/systemd/system");
    if !has_systemd
        || !dialogue.confirm("Restart the service, and start it at every boot?", true)?
    {
        return Ok(Start::AsService);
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
    Ok(Start::Done)
}

impl Args {
    fn draft(&self, device: &str) -> Draft {
        let mut draft = Draft::new(&self.listen, &self.http);
        draft.set("device", device);
        let named = [("baud", &self.baud), ("mode", &self.mode), ("direction", &self.direction)];
        let named = named.into_iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
        for (key, value) in named.chain(self.set.iter().map(|(key, value)| (key.trim(), value))) {
            draft.set(key, value);
        }
        draft
    }
}
