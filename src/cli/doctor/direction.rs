//! What direction control needs: its GPIO line, real-time priority, and a receiver that suits `echo`.

use std::path::Path;

use rustix::thread::CapabilitySet;

use super::system::{DeviceFile, Machine};
use super::{Finding, OWN_NAME, pi, serial};
use crate::config::{Direction, Gpio, GpioLine, Polarity, Port};
use crate::link;

pub fn judge(system: &Machine, port: &Port, has_echo: bool) -> Vec<Finding> {
    let device = system.device(&port.device);
    let mut findings =
        port.gpio.as_ref().map_or_else(Vec::new, |at| gpio(system, at, port.polarity));
    findings.extend(match port.direction {
        Direction::Rts | Direction::Gpio => Some(priority(system, device)),
        Direction::Kernel if has_echo => device.and_then(|device| echo(system, &device.name)),
        Direction::Kernel | Direction::Auto => None,
    });
    findings
}

fn gpio(system: &Machine, gpio: &Gpio, polarity: Polarity) -> Vec<Finding> {
    let nodes = system.gpio_chips(gpio.chip.as_deref());
    let Some(first) = nodes.first() else {
        return vec![
            Finding::problem("direction = \"gpio\" finds no GPIO chip")
                .advise("Set `gpio_chip` to one that this lists:")
                .command("ls /dev/gpiochip*"),
        ];
    };
    let chips: Vec<(&DeviceFile, Vec<String>)> =
        nodes.iter().filter_map(|node| Some((node, line_names(system, &node.path)?))).collect();
    let (line, found) = match &gpio.line {
        GpioLine::Name(name) => (format!("\"{name}\""), link::serial::find_line(&chips, name)),
        GpioLine::Offset(offset) => {
            let chip = chips.iter().find(|(_, names)| (*offset as usize) < names.len());
            (offset.to_string(), chip.map(|(chip, _)| (chip, *offset)))
        }
    };
    let mut findings = serial::access(system, found.map_or(first, |(chip, _)| chip), "gpio");
    findings.push(match found {
        Some((chip, offset)) => {
            Finding::ok(format!("gpio_line = {line} is line {offset} of {}", chip.path.display()))
        }
        None if chips.len() < nodes.len() => {
            Finding::note(format!("cannot read the GPIO chips to look for gpio_line = {line}"))
                .command("sudo rtugate doctor")
        }
        None => Finding::problem(format!("gpio_line = {line} does not exist"))
            .advise("Set `gpio_line`, and `gpio_chip` if you give one, to what this lists:")
            .command("gpioinfo"),
    });
    // config.txt can set only the processor's own pins, whose names are GPIO and their offset.
    let pin = match (found, &gpio.line) {
        (Some((chip, offset)), _) => link::serial::find_line(&chips, &format!("GPIO{offset}"))
            .filter(|own| own.0.path == chip.path && own.1 == offset)
            .map(|_| offset),
        (None, GpioLine::Name(name)) if chips.len() < nodes.len() => {
            name.strip_prefix("GPIO").and_then(|number| number.parse().ok())
        }
        (None, _) => None,
    };
    findings.extend(pin.and_then(|pin| pi::resting_level(system, pin, polarity)));
    findings
}

/// From the chip, or from the device tree, which a user who may not open the chip can read too.
fn line_names(system: &Machine, chip: &Path) -> Option<Vec<String>> {
    link::serial::line_names(&system.path(chip)).ok().or_else(|| {
        let name = chip.file_name()?.display();
        let names = system.read(&format!("/sys/bus/gpio/devices/{name}/of_node/gpio-line-names"));
        (!names.is_empty()).then(|| names.split_terminator('\0').map(str::to_owned).collect())
    })
}

/// Judges for the service if it is installed, else for a running gateway, else for this user.
fn priority(system: &Machine, device: Option<DeviceFile>) -> Finding {
    let holders = device.map(|device| system.holders(&device.path)).unwrap_or_default();
    let gateway = holders.iter().find(|it| it.name == OWN_NAME);
    let (who, permitted) = match gateway {
        _ if system.has_service() => ("the service".to_owned(), service_may(system)),
        Some(it) => (format!("rtugate (pid {})", it.pid), process_may(system, &it.pid.to_string())),
        None => (format!("user {}", system.user()), process_may(system, "self")),
    };
    if permitted {
        return Finding::ok(format!("{who} may use real-time priority"));
    }
    let finding = Finding::note(format!("{who} may not use real-time priority"))
        .advise("A busy machine can then release the line driver late, and lose a quick reply.");
    if system.has_service() {
        return finding
            .advise("Add these under [Service] with `sudo systemctl edit rtugate`, then restart:")
            .command("LimitRTPRIO=1")
            .command("RestrictRealtime=no")
            .command("SystemCallFilter=sched_setscheduler");
    }
    finding
        .advise("Give Docker `--ulimit rtprio=1`, or run this in the shell that starts rtugate:")
        .command("sudo prlimit --rtprio=1 --pid $$")
}

fn process_may(system: &Machine, pid: &str) -> bool {
    system.field(pid, "limits", "Max realtime priority").first().is_some_and(|soft| soft != "0")
        || system.has_capability(pid, CapabilitySet::SYS_NICE) == Some(true)
}

fn service_may(system: &Machine) -> bool {
    let unit = system.unit();
    let last = |key| unit.lines().rev().find_map(|line| line.trim().strip_prefix(key));
    last("LimitRTPRIO=").is_some_and(|limit| !matches!(limit.split(':').next(), Some("" | "0")))
        && !matches!(last("RestrictRealtime="), Some("yes" | "true" | "on" | "1"))
}

/// In RS-485 mode, a PL011 turns its receiver off while it sends, unless the device tree says not to.
fn echo(system: &Machine, name: &str) -> Option<Finding> {
    // Newer kernels put two devices of their own between a tty and its UART.
    let listens = ["device", "device/../.."].iter().any(|uart| {
        system.has(&format!("/sys/class/tty/{name}/{uart}/of_node/rs485-rx-during-tx"))
    });
    (name.starts_with("ttyAMA") && !listens).then(|| {
        Finding::problem(format!(
            "with direction = \"kernel\", {name} never hears its own requests"
        ))
        .advise("Write echo = false.")
    })
}
