//! What the facts about a serial port mean.

use std::path::Path;

use super::system::{Board, DeviceFile, Machine, SerialPort};
use super::{Finding, OWN_NAME, pi};
use crate::link::serial::Holder;
use crate::protocol::timing::Mode;

/// The groups that `systemd/rtugate.service` gives the gateway.
const SERVICE_GROUPS: [&str; 4] = ["rtugate", "dialout", "plugdev", "gpio"];
/// Devices that are numbered in the order in which they appear.
const RENUMBERED: [&str; 4] = ["ttyUSB", "ttyACM", "ttySC", "gpiochip"];
const RULES: &str = "/etc/udev/rules.d/99-rtugate.rules";

/// The port to examine when nothing names one.
pub fn likeliest(system: &Machine) -> String {
    let ports = system.ports();
    let usb = ports.iter().find(|port| by_id(port).is_some());
    let found = || Some(format!("/dev/{}", usb.or(ports.first())?.name));
    let header = pi::header_uart(system.board()).map(str::to_owned);
    header.or_else(found).unwrap_or_else(|| "/dev/ttyUSB0".to_owned())
}

/// The ports to offer, by names that last. Adapters and expansion chips come first, since one adds
/// them in order to use them.
pub fn candidates(system: &Machine) -> Vec<String> {
    let header = pi::header_uart(system.board());
    let rank = |port: &SerialPort| {
        let path = format!("/dev/{}", port.name);
        let on_header = |name: &&str| *name == path || port.aliases.iter().any(|it| it == name);
        match (by_id(port), header.filter(on_header)) {
            (Some(stable), _) => (0, stable.clone()),
            _ if RENUMBERED.iter().any(|family| port.name.starts_with(family)) => (1, path),
            (None, Some(header)) => (2, header.to_owned()),
            (None, None) => (3, path),
        }
    };
    let mut ranked: Vec<(u8, String)> = system.ports().iter().map(rank).collect();
    // A header that is not enabled is still the likelier port, and its examination says how to enable it.
    ranked.extend(header.map(|header| (2, header.to_owned())));
    ranked.sort();
    ranked.dedup();
    ranked.into_iter().map(|(_, name)| name).collect()
}

/// `modes` are all that the bus's slaves use.
pub fn judge(system: &Machine, path: &Path, modes: &[Mode]) -> Vec<Finding> {
    let shown = path.display();
    let Some(device) = &system.device(path) else {
        let finding = Finding::problem(format!("{shown} does not exist"));
        return vec![list_ports(system, pi::enable(system, path, finding))];
    };
    let port = system.ports().into_iter().find(|port| port.name == device.name);
    if port.is_none() && (!device.is_character_device || device.name.starts_with("ttyS")) {
        return vec![list_ports(system, Finding::problem(format!("{shown} is no serial port")))];
    }
    let mut findings = vec![Finding::ok(match &device.path {
        real if real == path => format!("{shown} exists"),
        real => format!("{shown} is {}", real.display()),
    })];
    findings.extend(pi::judge(system, path, &device.name, modes));
    let holders = system.holders(&device.path);
    let has_getty = system.has_getty(&device.name) || holders.iter().any(is_getty);
    // A getty takes the file from its usual group, until it is gone.
    if !has_getty {
        findings.extend(access(system, device, "dialout"));
    }
    findings.extend(login(system, device, has_getty));
    findings.extend(in_use(system, device, &holders));
    findings.extend(latency(system, &device.name, &holders));
    if let Some(stable) = port.as_ref().and_then(by_id).filter(|_| *path == device.path) {
        findings.push(
            Finding::note(format!("{shown} can get another number when it is plugged in again"))
                .advise(format!("Write device = \"{stable}\".")),
        );
    }
    findings
}

fn by_id(port: &SerialPort) -> Option<&String> {
    port.aliases.iter().find(|alias| alias.contains("/by-id/"))
}

fn list_ports(system: &Machine, finding: Finding) -> Finding {
    if system.ports().is_empty() {
        return finding.advise("No serial port exists. For a USB adapter, see `sudo dmesg`.");
    }
    let finding = finding.advise("These ports exist, and `device` takes any of their names:");
    system.ports().iter().fold(finding, |finding, port| {
        finding.command(format!("/dev/{}  {}", port.name, port.aliases.join("  ")).trim_end())
    })
}

/// Judges for the service, if it is installed, and for the user. `group` should own the file.
pub fn access(system: &Machine, node: &DeviceFile, group: &str) -> Vec<Finding> {
    let (shown, user) = (node.path.display(), system.user());
    let why = format!("its group is {} and its mode {:o}", node.group, node.mode);
    let group_may = node.mode & 0o060 == 0o060;
    let service_may =
        node.mode & 0o006 == 0o006 || group_may && SERVICE_GROUPS.contains(&node.group.as_str());
    let mut findings = Vec::new();
    if system.has_service() {
        findings.push(if service_may {
            Finding::ok(format!("the service may open {shown}"))
        } else {
            let finding = Finding::problem(format!("the service may not open {shown}: {why}"));
            give_to_group(finding, node, group)
        });
    }
    // With the service installed, the user needs the device only to scan, read or write.
    let denied = if system.has_service() { Finding::note } else { Finding::problem };
    let denied = denied(format!("user {user} may not open {shown}: {why}"));
    findings.push(match node {
        DeviceFile { user_may_open: true, .. } => {
            Finding::ok(format!("user {user} may open {shown}"))
        }
        _ if !group_may || node.group == "root" => match system.has_service() {
            true => denied,
            false => give_to_group(denied, node, group),
        },
        DeviceFile { user_is_listed: true, .. } => {
            denied.advise("You joined that group after this login. Log out and in again.")
        }
        _ => denied
            .advise("Join the group, then log out and in again:")
            .command(format!("sudo usermod -aG {} {user}", node.group)),
    });
    findings
}

fn give_to_group(
    finding: Finding,
    DeviceFile { path, name, .. }: &DeviceFile,
    group: &str,
) -> Finding {
    if path.starts_with("/dev/pts") {
        return finding.advise("The program that makes this pty sets its group and mode.");
    }
    let family = RENUMBERED.iter().find(|family| name.starts_with(*family));
    let name = family.map_or(name.clone(), |family| format!("{family}*"));
    let rule = format!("KERNEL==\"{name}\", GROUP=\"{group}\", MODE=\"0660\"");
    let finding = finding.advise(format!("Give it to the group {group}:"));
    add_rule(finding.command(format!("sudo groupadd -f -r {group}")), &rule)
}

fn add_rule(finding: Finding, rule: &str) -> Finding {
    finding
        .command(format!("echo '{rule}' | sudo tee -a {RULES}"))
        .command("sudo udevadm control --reload && sudo udevadm trigger")
}

/// The kernel's messages and a login prompt both land on the line, and the prompt eats replies.
fn login(system: &Machine, device: &DeviceFile, has_getty: bool) -> Option<Finding> {
    let (name, shown) = (&device.name, device.path.display());
    let mask = format!("sudo systemctl mask --now serial-getty@{name}.service");
    if !system.is_console(name) {
        let text = format!("a login shell (getty) is on {shown}");
        return has_getty.then(|| Finding::problem(text).command(mask));
    }
    let getty = if has_getty { " and a login shell (getty) are" } else { " is" };
    let finding = Finding::problem(format!("the kernel's console{getty} on {shown}"));
    let finding = match system.board() {
        Board::Other => finding.advise(format!("Remove console={name} from the kernel's options.")),
        Board::Pi | Board::Pi5 => pi::remove_console(system, finding, name),
    };
    Some(if has_getty { finding.command(mask) } else { finding }.command("sudo reboot"))
}

fn is_getty(holder: &Holder) -> bool {
    holder.name.ends_with("getty") || holder.name == "login"
}

fn in_use(system: &Machine, device: &DeviceFile, holders: &[Holder]) -> Vec<Finding> {
    let shown = device.path.display();
    if holders.is_empty() {
        return vec![match system.uid() {
            0 => Finding::ok(format!("no program has {shown} open")),
            _ => Finding::note(format!("only root can see whether a program has {shown} open"))
                .command("sudo rtugate doctor"),
        }];
    }
    let judge = |Holder { pid, name }: &Holder| match name.as_str() {
        OWN_NAME => Finding::ok(format!("{shown} is in use by a running rtugate (pid {pid})")),
        _ => stop(Finding::problem(format!("{name} (pid {pid}) has {shown} open")), name, *pid),
    };
    holders.iter().filter(|holder| !is_getty(holder)).map(judge).collect()
}

/// Adds how to stop a program that is in the way.
pub fn stop(finding: Finding, name: &str, pid: u32) -> Finding {
    match name {
        "ModemManager" => finding.command("sudo systemctl disable --now ModemManager"),
        _ => finding
            .advise("Stop it. If this shows a service, `sudo systemctl disable --now` that:")
            .command(format!("ps -o unit,args -p {pid}")),
    }
}

/// An FTDI adapter holds received bytes back for this long, 16 ms by default.
fn latency(system: &Machine, name: &str, holders: &[Holder]) -> Option<Finding> {
    let timer = system.read(&format!("/sys/class/tty/{name}/device/latency_timer"));
    let timer: u32 = timer.trim().parse().ok()?;
    if timer <= 1 {
        return Some(Finding::ok(format!("the latency timer of {name} is {timer} ms")));
    }
    let text = format!("the latency timer of {name} holds every reply back by up to {timer} ms");
    let rule = "SUBSYSTEM==\"usb-serial\", DRIVER==\"ftdi_sio\", ATTR{latency_timer}=\"1\"";
    let finding = if holders.iter().any(|holder| holder.name == OWN_NAME) {
        Finding::problem(text).advise("rtugate asked for 1 ms, in vain. Set it for good:")
    } else {
        Finding::note(text)
            .advise("rtugate asks for 1 ms when it opens the port. Or set it for good:")
    };
    Some(add_rule(finding, rule))
}
