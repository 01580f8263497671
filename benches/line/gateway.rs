//! Starts the gateway under test, and reads what it costs from /proc.

use std::fmt::Write;
use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use tempfile::TempDir;

use crate::Result;
use crate::line::{SimulatedLine, t35};

/// A gateway program: its name, and the command with placeholders that starts it.
pub struct Subject {
    pub name: String,
    command: String,
}

impl Subject {
    pub fn this_build() -> Self {
        let command = format!("{} run --config {{config}}", quote(env!("CARGO_BIN_EXE_rtugate")));
        Self { name: "rtugate".to_owned(), command }
    }

    pub fn new(command: &str) -> Self {
        let program = command.split_whitespace().next().and_then(|path| path.rsplit('/').next());
        Self { name: program.unwrap_or_default().to_owned(), command: command.to_owned() }
    }

    /// Whether its command can be pointed at a device on the `network`, or else at a serial line.
    pub fn can_reach(&self, network: bool) -> bool {
        self.is_rtugate() || self.command.contains(if network { "{remote}" } else { "{device}" })
    }

    /// Whether it takes rtugate's configuration, and so has merging, metrics and several buses.
    pub fn is_rtugate(&self) -> bool {
        self.command.contains("{config}")
    }
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub baud: u32,
    pub timeout_ms: u32,
    pub merge_reads: bool,
    pub listen_only: bool,
    /// How often a read is sent again after a timeout.
    pub retries: u8,
    /// More keys of each bus, for rtugate.
    pub keys: &'static str,
}

impl Settings {
    pub fn at(baud: u32) -> Self {
        Self { baud, timeout_ms: 750, merge_reads: false, listen_only: false, retries: 0, keys: "" }
    }
}

/// What is behind the gateway.
#[derive(Clone, Copy)]
pub enum Far<'a> {
    Lines(&'a [SimulatedLine]),
    Device(SocketAddr),
}

/// What a process has used so far, over all its threads.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub cpu: Duration,
    pub wake_ups: u64,
}

/// A running gateway. Dropping it ends the process.
pub struct Gateway {
    pub address: SocketAddr,
    pub http: SocketAddr,
    process: Child,
    folder: TempDir,
}

impl Gateway {
    /// With several lines, unit N is on the Nth.
    pub fn start(subject: &Subject, lines: &[SimulatedLine], settings: Settings) -> Result<Self> {
        Self::start_on(subject, Far::Lines(lines), settings)
    }

    pub fn start_on(subject: &Subject, far: Far<'_>, settings: Settings) -> Result<Self> {
        let probes = [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?];
        let (address, http) = (probes[0].local_addr()?, probes[1].local_addr()?);
        drop(probes);

        let folder = TempDir::new()?;
        let file = folder.path().join("rtugate.toml");
        fs::write(&file, config(far, settings, address, http)?)?;
        let (placeholder, place) = match far {
            Far::Lines(lines) => ("{device}", quote(lines[0].path())),
            Far::Device(address) => ("{remote}", address.to_string()),
        };
        let command = subject
            .command
            .replace("{config}", &quote(&file))
            .replace(placeholder, &place)
            .replace("{baud}", &settings.baud.to_string())
            .replace("{port}", &address.port().to_string())
            .replace("{timeout_ms}", &settings.timeout_ms.to_string())
            .replace("{retries}", &settings.retries.to_string())
            .replace("{pause_ms}", &t35(settings.baud).as_micros().div_ceil(1000).to_string());

        let log = File::create(folder.path().join("log"))?;
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(format!("exec {command}"));
        shell.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        // They would override the file, and could name a real port.
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"RTUGATE_") {
                shell.env_remove(name);
            }
        }
        let mut gateway = Self { address, http, process: shell.spawn()?, folder };
        gateway.wait_until_listening()?;
        Ok(gateway)
    }

    fn wait_until_listening(&mut self) -> Result<()> {
        for _ in 0..100 {
            let listening = TcpStream::connect(self.address).is_ok();
            // Also after it listens: it may open its port second.
            sleep(Duration::from_millis(100));
            if let Some(status) = self.process.try_wait()? {
                let log = fs::read_to_string(self.folder.path().join("log"))?;
                return Err(
                    format!("it must stay in the foreground, but ended ({status}) {log}").into()
                );
            }
            if listening {
                return Ok(());
            }
        }
        Err(format!("nothing listens on {} after 10 s. Give the command {{port}}", self.address)
            .into())
    }

    pub fn cost(&self) -> Result<Cost> {
        let mut cost = Cost::default();
        for task in fs::read_dir(format!("/proc/{}/task", self.process.id()))? {
            let text = fs::read_to_string(task?.path().join("schedstat"))?;
            let &[running, _, slices] = &text.split_whitespace().collect::<Vec<_>>()[..] else {
                return Err(format!("cannot read a schedstat of {text:?}").into());
            };
            cost.cpu += Duration::from_nanos(running.parse()?);
            cost.wake_ups += slices.parse::<u64>()?;
        }
        Ok(cost)
    }

    pub fn peak_megabytes(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        Ok(peak.ok_or("the gateway has ended")?.trim().parse::<f64>()? / 1024.0)
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// The defaults, but with room for 2,000 clients, each of which waits 12 s for its turn.
fn config(
    far: Far<'_>,
    settings: Settings,
    listen: SocketAddr,
    http: SocketAddr,
) -> Result<String> {
    let Settings { baud, timeout_ms, merge_reads, listen_only, keys, .. } = settings;
    let mut text = format!(
        "[listener.bench]\naddress = \"{listen}\"\nmax_clients = 2048\n\
         [http]\naddress = \"{http}\"\n"
    );
    let lines = match far {
        Far::Lines(lines) => lines,
        Far::Device(address) => {
            return Ok(format!("{text}[bus.b]\ndevice = \"tcp://{address}\"\n"));
        }
    };
    let role = match listen_only {
        true => "listen_only = true".to_owned(),
        false => format!("queue_timeout = \"60s\"\nmerge_reads = {merge_reads}"),
    };
    for (unit, line) in (1..).zip(lines) {
        let device = line.path().display();
        write!(
            text,
            "[bus.b{unit}]\ndevice = \"{device}\"\nbaud = {baud}\ntimeout = \"{timeout_ms}ms\"\n\
             {role}\n{keys}\n"
        )?;
        if lines.len() > 1 {
            write!(text, "[slave.s{unit}]\nunit = {unit}\nbus = \"b{unit}\"\n")?;
        }
    }
    Ok(text)
}

fn quote(path: impl AsRef<Path>) -> String {
    format!("'{}'", path.as_ref().to_string_lossy().replace('\'', r"'\''"))
}
