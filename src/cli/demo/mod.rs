//! `rtugate demo`: the real gateway on a simulated line.

mod pollers;

use std::net::SocketAddr;
use std::path::Path;

use super::Failure;
use super::net::reachable;
use super::output::{print, program, warn};
use crate::config::{self, Override};
use crate::service::{self, Bound};
use crate::sim;
use crate::sim::faults::{DEAD, SLOW, SLOW_TIMEOUT};

#[derive(clap::Args)]
pub struct Args {
    /// Where clients connect. Port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:5502")]
    listen: String,
    /// Where the status page and metrics are served, or off
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9502")]
    http: String,
    /// Add a dead slave, a slow one and line noise
    #[arg(long)]
    faults: bool,
    /// Run only the line and its devices, with no gateway, to try setup or scan on it
    #[arg(long, conflicts_with_all = ["listen", "http"])]
    line_only: bool,
    /// Let another master poll the devices, and only overhear it
    #[arg(long, conflicts_with = "faults")]
    listen_only: bool,
}

/// Unit, name, what it is, and its other keys.
const SLAVES: [(u8, &str, &str, &str); 5] = [
    (1, "relays", "AMB-4I-4O: 4 inputs, 4 relays", ""),
    (2, "doors", "AMB-12I-4O: 12 inputs, 4 relays", ""),
    (3, "alarms", "EMB-16iMB1: 16 inputs in holding register 1", "retry_exceptions = [4]"),
    (4, "sensors", "Waveshare AI8: 8 channels in input registers; also answers unit 0", ""),
    (5, "image", "4096 inputs, 4096 coils", ""),
];

/// The unit that is made of the first three, as an AMIO.
const MAPPED: u8 = 255;

/// Table, offsets, slave, and the map's other keys.
const MAPS: [(&str, &str, &str, &str); 5] = [
    ("discrete", "0-3", "relays", ""),
    ("discrete", "4-15", "doors", ""),
    ("discrete", "16-31", "alarms", "slave_table = \"holding\"\nslave_offset = 1"),
    ("coil", "0-3", "relays", ""),
    ("coil", "4-7", "doors", ""),
];

pub fn run(args: Args) -> Result<(), Failure> {
    let Args { faults, listen_only, .. } = args;
    let line = if listen_only { sim::plug_with_master() } else { sim::plug(faults) };
    let cure = "It needs /dev/ptmx, and devpts on /dev/pts";
    let line = line.map_err(|error| {
        Failure::Runtime(format!("cannot make the simulated line: {error}. {cure}"))
    })?;
    if args.line_only {
        let (program, line) = (program(), line.path().display());
        print(format_args!(
            "Five simulated devices wait on {line} at 9600 8N1. In another terminal, run:\n\n  \
             {program} setup --device {line} --listen 127.0.0.1:5502 --http 127.0.0.1:9502 --output demo.toml\n\n\
             Ctrl-C stops them.\n"
        ))?;
        loop {
            std::thread::park();
        }
    }
    let text = configuration(line.path(), faults, listen_only);
    // RTUGATE_* variables are left out: they could send the demo's traffic to a real line.
    let flags = [
        Override::new("--listen", "listen", &args.listen),
        Override::new("--http", "http", &args.http),
    ];
    let load = move || config::parse(&text, Path::new("demo"), &flags);

    let ready = move |bound: Bound| {
        let Some(modbus) = bound.listeners.first().copied().map(reachable) else { return };
        if let Err(error) = pollers::start(modbus, faults) {
            warn(format_args!("the demo runs without its own polls: {error}"));
        }
        // The gateway is of use even if nobody can read this.
        let _ = print(welcome(modbus, bound.http.map(reachable), faults, listen_only));
    };
    Ok(service::run(load()?, load, ready)?)
}

fn configuration(device: &Path, faults: bool, listen_only: bool) -> String {
    // The bus's short timeout keeps a scan under 30 s, also when faults take a third of the line.
    // The slaves that exist get a safer one.
    let timeout = if faults { "40ms" } else { "60ms" };
    let mut text = format!("[listener.demo]\n[bus.demo]\ndevice = \"{}\"\n", device.display());
    if listen_only {
        text += "listen_only = true\ncache = \"5s\"\n";
    } else {
        text += &format!("timeout = \"{timeout}\"\nbroadcast = \"await-reply\"\n");
    }
    for (unit, name, _, keys) in SLAVES {
        let keys = if listen_only { "" } else { keys };
        text += &format!("[slave.{name}]\nunit = {unit}\ntimeout = \"500ms\"\n{keys}\n");
    }
    for (table, offsets, slave, keys) in MAPS {
        text += &format!(
            "[map.{slave}_{table}]\nunit = {MAPPED}\ntable = \"{table}\"\noffsets = \"{offsets}\"\n\
             slave = \"{slave}\"\n{keys}\n"
        );
    }
    if faults {
        // The slow slave misses three timeouts in a row, and is still to look slow, not dead.
        text += &format!(
            "[slave.boiler]\nunit = {DEAD}\ntimeout = \"100ms\"\n\
             [slave.tank]\nunit = {SLOW}\ntimeout = \"{}ms\"\noffline_after = 10\n",
            SLOW_TIMEOUT.as_millis()
        );
    }
    text
}

fn welcome(
    modbus: SocketAddr,
    http: Option<SocketAddr>,
    faults: bool,
    listen_only: bool,
) -> String {
    let mut text =
        "\nThe gateway is running on a simulated RS-485 line at 9600 8N1.\n\n".to_owned();
    text += &format!("  Modbus TCP   {modbus}\n");
    if let Some(http) = http {
        text += &format!("  Status page  http://{http}/\n");
    }
    text += "\n";
    for (unit, name, what, _) in SLAVES {
        let what = if listen_only { what.trim_end_matches("; also answers unit 0") } else { what };
        text += &format!("  Unit {unit}  {name:8} {what}\n");
    }
    if faults {
        text += &format!("  Unit {DEAD}  boiler   dead\n");
        text += &format!("  Unit {SLOW}  tank     slow: most replies miss its timeout\n");
    }
    text += &format!("  Unit {MAPPED} is units 1-3 as one AMIO: 32 inputs, 8 coils\n");
    if faults {
        text += "  The line is noisy.\n";
    }
    if listen_only {
        text += "  Another master polls them. The gateway sends nothing, and serves what it overhears.\n";
    }

    let (program, host, port) = (program(), modbus.ip(), modbus.port());
    let switch = if listen_only { "" } else { " and switch a relay on unit 1" };
    text += &format!(
        "\nIn another terminal, read some inputs{switch}:\n\n  \
         {program} read --gateway {modbus} --unit 4 input 0 8\n  \
         {program} read --gateway {modbus} --unit {MAPPED} discrete 0 32\n  \
         mbpoll -1 -0 -p {port} -a 4 -t 3 -r 0 -c 8 {host}\n"
    );
    if !listen_only {
        text += &format!(
            "  {program} write --gateway {modbus} --unit 1 coil 0 on\n  \
             mbpoll -1 -0 -p {port} -a 1 -t 0 -r 0 {host} 1\n"
        );
    }
    if let Some(http) = http {
        text += &format!("  {program} monitor --count 20 {http}\n");
        text += &format!("  curl -s 'http://{http}/metrics' | grep ^rtugate_requests_total\n");
    }
    text + "\nCtrl-C stops it.\n\n"
}
