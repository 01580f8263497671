//! What direction control needs: its GPIO line, real-time priority, and a receiver that suits `echo`.

use std::path::Path;

use rustix::thread::CapabilitySet;

use super::system::{DeviceFile, Machine, PortFacts, RootFolder, field, has_capability};
use super::{Finding, OWN_NAME, pi, serial};
use crate::config::{Direction, Gpio, GpioLine, Polarity, Port};
use crate::link;

pub fn judge(
    tree: &RootFolder,
    system: &Machine,
    port: &Port,
    has_echo: bool,
    device: Option<&PortFacts>,
) -> Vec<Finding> {
    let mut findings =
        port.gpio.as_ref().map_or_else(Vec::new, |at| gpio(tree, system, at, port.polarity));
    findings.extend(match port.direction {
        Direction::Rts | Direction::Gpio => Some(priority(tree, system, device)),
        Direction::Kernel if has_echo => device.and_then(|device| echo(tree, &device.name)),
        Direction::Kernel | Direction::Auto => None,
    });
    findings
}

fn gpio(tree: &RootFolder, system: &Machine, gpio: &Gpio, polarity: Polarity) -> Vec<Finding> {
    let nodes = tree.gpio_chips(gpio.chip.as_deref());
    let Some(first) = nodes.first() else {
        return vec![
            Finding::problem("direction = \"gpio\" finds no GPIO chip")
                .advise("Set `gpio_chip` to one that this lists:")
                .command("ls /dev/gpiochip*"),
        ];
    };
    let chips: Vec<(&DeviceFile, Vec<String>)> =
        nodes.iter().filter_map(|node| Some((node, line_names(tree, &node.path)?))).collect();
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
    findings.extend(pin.and_then(|pin| pi::resting_level(tree, system, pin, polarity)));
    findings
}

/// From the chip, or from the device tree, which a user who may not open the chip can read too.
fn line_names(tree: &RootFolder, chip: &Path) -> Option<Vec<String>> {
    link::serial::line_names(&tree.path(chip)).ok().or_else(|| {
        let name = chip.file_name()?.display();
        let names = tree.read(&format!("/sys/bus/gpio/devices/{name}/of_node/gpio-line-names"));
        (!names.is_empty()).then(|| names.split_terminator('\0').map(str::to_owned).collect())
    })
}

/// Judges for the service if it is installed, else for a running gateway, else for this user.
fn priority(tree: &RootFolder, system: &Machine, device: Option<&PortFacts>) -> Finding {
    let gateway = device.and_then(|device| device.holders.iter().find(|it| it.name == OWN_NAME));
    let (who, permitted) = match gateway {
        _ if system.service_installed => ("the service".to_owned(), service_may(tree)),
        Some(it) => (format!("rtugate (pid {})", it.pid), process_may(tree, &it.pid.to_string())),
        None => (format!("user {}", system.user.name), process_may(tree, "self")),
    };
    if permitted {
        return Finding::ok(format!("{who} may use real-time priority"));
    }
    let finding = Finding::note(format!("{who} may not use real-time priority"))
        .advise("A busy machine can then release the line driver late, and lose a quick reply.");
    if system.service_installed {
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

fn process_may(tree: &RootFolder, pid: &str) -> bool {
    let [limits, status] = ["limits", "status"].map(|it| tree.read(&format!("/proc/{pid}/{it}")));
    field(&limits, "Max realtime priority").next().is_some_and(|soft| soft != "0")
        || has_capability(&status, CapabilitySet::SYS_NICE) == Some(true)
}

fn service_may(tree: &RootFolder) -> bool {
    let unit = tree.unit();
    let last = |key| unit.lines().rev().find_map(|line| line.trim().strip_prefix(key));
    last("LimitRTPRIO=").is_some_and(|limit| !matches!(limit.split(':').next(), Some("" | "0")))
        && !matches!(last("RestrictRealtime="), Some("yes" | "true" | "on" | "1"))
}

/// In RS-485 mode, a PL011 turns its receiver off while it sends, unless the device tree says not to.
fn echo(tree: &RootFolder, name: &str) -> Option<Finding> {
    // Newer kernels put two devices of their own between a tty and its UART.
    let listens = ["device", "device/../.."]
        .iter()
        .any(|uart| tree.has(&format!("/sys/class/tty/{name}/{uart}/of_node/rs485-rx-during-tx")));
    (name.starts_with("ttyAMA") && !listens).then(|| {
        Finding::problem(format!(
            "with direction = \"kernel\", {name} never hears its own requests"
        ))
        .advise("Write echo = false.")
    })
}
