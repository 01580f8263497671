//! What is particular to a Raspberry Pi's UARTs.

use std::path::Path;

use super::Finding;
use super::system::{Board, Machine};
use crate::config::Polarity;
use crate::protocol::timing::{Mode, Parity};

const PRIMARY: &str = "/dev/serial0";
/// The first PL011. On a Pi 5 it is always the UART on header pins 8 and 10.
const PL011: &str = "ttyAMA0";
const MINI_UART: &str = "ttyS0";
const DEBUG_UART: &str = "ttyAMA10";

/// The UART on header pins 8 and 10.
pub fn header_uart(board: Board) -> Option<&'static str> {
    match board {
        Board::Pi => Some(PRIMARY),
        Board::Pi5 => Some("/dev/ttyAMA0"),
        Board::Other => None,
    }
}

/// Adds how to bring the missing `device` into being, if it is one of a Pi's.
pub fn enable(system: &Machine, device: &Path, finding: Finding) -> Finding {
    let name = device.file_name().unwrap_or_default().to_string_lossy();
    let extra_uart = name.strip_prefix("ttyAMA").and_then(|number| number.parse::<u8>().ok());
    match (system.board(), &*name, extra_uart) {
        (Board::Other, ..) => finding,
        (_, name, _) if name.starts_with("ttySC") => {
            let finding = finding.advise("The SC16IS752 needs its overlay. For Waveshare's HATs:");
            add_to_config(system, finding, "dtoverlay=sc16is752-spi1,int_pin=24")
        }
        (Board::Pi5, "serial0" | MINI_UART | PL011, _) => use_pi5_header(system, finding),
        (Board::Pi5, _, Some(number @ 1..=4)) => {
            let finding = finding.advise("The UART is not enabled:");
            add_to_config(system, finding, &format!("dtoverlay=uart{number}-pi5"))
        }
        (Board::Pi, _, Some(number @ 2..=5)) => {
            let finding = finding.advise("The UART is not enabled. On a Pi 4:");
            add_to_config(system, finding, &format!("dtoverlay=uart{number}"))
        }
        (Board::Pi, "serial0" | MINI_UART | PL011, _) if behind(system, PRIMARY).is_some() => {
            finding.advise(format!("The header's UART is enabled. Write device = \"{PRIMARY}\"."))
        }
        (Board::Pi, "serial0" | MINI_UART | PL011, _) => {
            let mut finding = finding.advise("The UART is not enabled:");
            // The console that the stock cmdline.txt asks for would take the new port.
            finding = remove_console(system, finding, "serial0");
            let setting = if name == PL011 { "dtoverlay=disable-bt" } else { "enable_uart=1" };
            add_to_config(system, finding, setting)
        }
        _ => finding,
    }
}

/// Whether the UART `name`, configured as `device`, is the right one and can do these `modes`.
pub fn judge(system: &Machine, device: &Path, name: &str, modes: &[Mode]) -> Option<Finding> {
    let shown = device.display();
    let beyond_mini = modes.iter().find(|mode| mode.parity != Parity::None || mode.stop_bits > 1);
    let is_behind = |alias, name| behind(system, alias).is_some_and(|port| port == name);
    match (system.board(), name, beyond_mini) {
        (Board::Pi5, DEBUG_UART, _) if device == Path::new(PRIMARY) => {
            let text = format!("on a Pi 5, {shown} is the debug header, not pins 8 and 10");
            Some(use_pi5_header(system, Finding::problem(text)))
        }
        (Board::Pi, PL011 | MINI_UART, _) if is_behind("/dev/serial1", name) => {
            Some(not_on_header(device))
        }
        (Board::Pi, PL011, _) if is_behind(PRIMARY, MINI_UART) => Some(not_on_header(device)),
        (Board::Pi, MINI_UART, Some(mode)) => {
            let lacks = "has no parity and one stop bit";
            let text = format!("{shown} is the mini UART, which {lacks}, so it cannot do {mode}");
            Some(use_pl011(system, device, Finding::problem(text)))
        }
        (Board::Pi, MINI_UART, None) => {
            let text = format!("{shown} is the mini UART, which can lose bytes at high speeds");
            Some(use_pl011(system, device, Finding::note(text)))
        }
        _ => None,
    }
}

/// While rtugate does not hold the direction pin, its pull resistor decides whether the driver sends.
pub fn resting_level(system: &Machine, pin: u32, polarity: Polarity) -> Option<Finding> {
    if system.board() == Board::Other {
        return None;
    }
    // The pull keeps the level if the kernel makes the pin an input when rtugate lets it go.
    let level = if polarity == Polarity::Inverted { "dh,pu" } else { "dl,pd" };
    let line = format!("gpio={pin}=op,{level}");
    let written = system.read(&format!("{}/config.txt", system.boot()));
    if written.lines().any(|it| it.trim() == line) {
        return Some(Finding::ok(format!("config.txt holds GPIO {pin} at receiving during boot")));
    }
    let text = format!("until rtugate runs, GPIO {pin} may rest at sending, and jam the line");
    Some(add_to_config(system, Finding::note(text).advise("Hold it at receiving:"), &line))
}

/// Adds the step that takes the kernel's console off the port `name`.
pub fn remove_console(system: &Machine, finding: Finding, name: &str) -> Finding {
    // raspi-config knows only these two spellings.
    let known =
        name == "serial0" || name == PL011 || behind(system, PRIMARY).as_deref() == Some(name);
    if system.has("/usr/bin/raspi-config") && known {
        return finding.command("sudo raspi-config nonint do_serial_cons 1");
    }
    let names = if name == "serial0" { name.to_owned() } else { format!("serial0|{name}") };
    let boot = system.boot();
    finding.command(format!(
        "sudo sed -i -E 's/console=({names})(,[^ ]*)?( |$)//g' {boot}/cmdline.txt"
    ))
}

fn not_on_header(device: &Path) -> Finding {
    Finding::problem(format!("{} is wired to Bluetooth, not to the header", device.display()))
        .advise(format!("Write device = \"{PRIMARY}\"."))
}

fn use_pl011(system: &Machine, device: &Path, mut finding: Finding) -> Finding {
    if device != Path::new(PRIMARY) {
        finding = finding.advise(format!("Write device = \"{PRIMARY}\"."));
    }
    finding = finding.advise("Give the header the PL011, at the price of Bluetooth:");
    add_to_config(system, finding.command("sudo systemctl disable hciuart"), "dtoverlay=disable-bt")
}

fn use_pi5_header(system: &Machine, finding: Finding) -> Finding {
    let finding = finding.advise("A HAT on a Pi 5 needs device = \"/dev/ttyAMA0\".");
    if system.ports().iter().any(|port| port.name == PL011) {
        return finding;
    }
    add_to_config(system, finding.advise("That UART is not enabled:"), "dtoverlay=uart0-pi5")
}

/// `[all]` ends whatever section for another model the file closes with.
fn add_to_config(system: &Machine, finding: Finding, line: &str) -> Finding {
    let boot = system.boot();
    finding
        .command(format!("printf '\\n[all]\\n{line}\\n' | sudo tee -a {boot}/config.txt"))
        .command("sudo reboot")
}

/// The kernel's name for a port such as `/dev/serial0`.
fn behind(system: &Machine, alias: &str) -> Option<String> {
    Some(system.ports().into_iter().find(|port| port.aliases.iter().any(|it| it == alias))?.name)
}
