//! Facts about the machine and its serial ports. What cannot be read counts as absent.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, major, minor};
use rustix::thread::CapabilitySet;

use crate::cli::output::printable;
use crate::link::serial::{self, Holder};

const PORT_FAMILIES: [&str; 5] = ["ttyAMA", "ttyS", "ttySC", "ttyUSB", "ttyACM"];
/// Each has a `systemd/system`, and an earlier one overrides a later one.
const UNIT_ROOTS: [&str; 4] = ["/etc", "/usr/local/lib", "/usr/lib", "/lib"];

/// A file system whose root may be a folder.
pub struct RootFolder {
    root: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Board {
    /// Up to the Pi 4, all of which have a mini UART.
    Pi,
    Pi5,
    Other,
}

pub struct Machine {
    pub board: Board,
    /// The folder of `config.txt` and `cmdline.txt`.
    pub boot: &'static str,
    pub raspi_config: bool,
    pub service_installed: bool,
    pub user: User,
    pub ports: Vec<SerialPort>,
}

/// Whoever runs the doctor.
pub struct User {
    pub uid: u32,
    pub name: String,
    pub groups: Vec<u32>,
    /// The lowest TCP port that this user may bind.
    pub lowest_port: u16,
}

pub struct SerialPort {
    /// The kernel's name, such as `ttyUSB0`.
    pub name: String,
    /// The links to it, such as `/dev/serial0`.
    pub aliases: Vec<String>,
}

/// A device file, and who may use it.
pub struct DeviceFile {
    /// With its links resolved.
    pub path: PathBuf,
    pub mode: u32,
    pub group: String,
    pub user_may_open: bool,
    /// `/etc/group` has the user in its group, whether or not this login does.
    pub user_is_listed: bool,
}

/// A configured device that exists.
pub struct PortFacts {
    pub node: DeviceFile,
    pub name: String,
    pub is_character_device: bool,
    pub is_console: bool,
    pub has_getty: bool,
    pub holders: Vec<Holder>,
    /// A USB adapter's, in milliseconds.
    pub latency_timer: Option<u32>,
}

pub struct Process {
    pub pid: u32,
    pub name: String,
    pub uid: Option<u32>,
}

impl RootFolder {
    pub fn new(root: &Path) -> Self {
        Self { root: root.canonicalize().unwrap_or_else(|_| root.to_owned()) }
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        let path = path.as_ref();
        path.strip_prefix("/").map_or_else(|_| path.to_owned(), |path| self.root.join(path))
    }

    pub fn read(&self, path: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(path)).unwrap_or_default()).into_owned()
    }

    /// The sorted names in a folder.
    pub fn list(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).into_iter().flatten().flatten();
        let mut names: Vec<String> =
            entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        names
    }

    pub fn has(&self, path: &str) -> bool {
        self.path(path).symlink_metadata().is_ok()
    }

    fn resolve(&self, path: &Path) -> Option<PathBuf> {
        let real = self.path(path).canonicalize().ok()?;
        Some(Path::new("/").join(real.strip_prefix(&self.root).unwrap_or(&real)))
    }

    pub fn system(&self) -> Machine {
        let model = self.read("/proc/device-tree/model");
        let board = match model.strip_prefix("Raspberry Pi ") {
            Some(model) if model.trim_start_matches("Compute Module ").starts_with('5') => {
                Board::Pi5
            }
            Some(_) => Board::Pi,
            None => Board::Other,
        };
        let old_layout = self.has("/boot/config.txt") && !self.has("/boot/firmware/config.txt");
        Machine {
            board,
            boot: if old_layout { "/boot" } else { "/boot/firmware" },
            raspi_config: self.has("/usr/bin/raspi-config"),
            service_installed: self.unit_file().is_some(),
            user: self.user(),
            ports: self.ports(),
        }
    }

    fn unit_file(&self) -> Option<String> {
        let files = UNIT_ROOTS.map(|root| format!("{root}/systemd/system/rtugate.service"));
        files.into_iter().find(|file| self.has(file))
    }

    /// The text of the service's unit, and then of the administrator's overrides.
    pub fn unit(&self) -> String {
        let folder = "/etc/systemd/system/rtugate.service.d";
        let overrides = self.list(folder).into_iter().filter(|name| name.ends_with(".conf"));
        let files =
            self.unit_file().into_iter().chain(overrides.map(|it| format!("{folder}/{it}")));
        files.map(|file| self.read(&file) + "\n").collect()
    }

    fn user(&self) -> User {
        let status = self.read("/proc/self/status");
        let ids = |key| field(&status, key).filter_map(|id| id.parse::<u32>().ok());
        let uid = ids("Uid:").nth(1).unwrap_or_else(|| rustix::process::geteuid().as_raw());
        let privileged =
            has_capability(&status, CapabilitySet::NET_BIND_SERVICE).unwrap_or(uid == 0);
        let unprivileged = self.read("/proc/sys/net/ipv4/ip_unprivileged_port_start");
        User {
            uid,
            name: self.account("/etc/passwd", uid).0,
            groups: ids("Gid:").chain(ids("Groups:")).collect(),
            lowest_port: if privileged { 0 } else { unprivileged.trim().parse().unwrap_or(1024) },
        }
    }

    /// The name and the fourth field of the line for `id` in `/etc/passwd` or `/etc/group`.
    fn account(&self, file: &str, id: u32) -> (String, String) {
        let (text, id) = (self.read(file), id.to_string());
        let found = text.lines().find_map(|line| match line.split(':').collect::<Vec<_>>()[..] {
            [name, _, number, more, ..] if number == id => Some((name.to_owned(), more.to_owned())),
            _ => None,
        });
        found.unwrap_or((id, String::new()))
    }

    fn ports(&self) -> Vec<SerialPort> {
        let in_folder = |folder: &'static str| {
            self.list(folder).into_iter().map(move |name| format!("{folder}/{name}"))
        };
        let links: Vec<(String, PathBuf)> = (in_folder("/dev"))
            .filter(|path| path.starts_with("/dev/serial"))
            .chain(in_folder("/dev/serial/by-id"))
            .filter_map(|link| self.resolve(Path::new(&link)).map(|target| (link, target)))
            .collect();
        let is_port = |name: &String| {
            let family = name.trim_end_matches(|c: char| c.is_ascii_digit());
            let known = PORT_FAMILIES.contains(&family);
            // The 8250 driver makes a few ttyS files whether or not there is hardware behind them.
            (known || self.has(&format!("/sys/class/tty/{name}/device")))
                && self.read(&format!("/sys/class/tty/{name}/type")).trim() != "0"
        };
        let port = |name: String| {
            let own = links.iter().filter(|(_, target)| *target == Path::new("/dev").join(&name));
            SerialPort { aliases: own.map(|(link, _)| link.clone()).collect(), name }
        };
        self.list("/dev").into_iter().filter(is_port).map(port).collect()
    }

    fn node(&self, path: &Path) -> Option<DeviceFile> {
        let (user, file) = (self.user(), self.path(path));
        let metadata = file.metadata().ok()?;
        let shift = match () {
            () if metadata.uid() == user.uid => 6,
            () if user.groups.contains(&metadata.gid()) => 3,
            () => 0,
        };
        // Only the kernel knows about access control lists.
        let granted = user.uid == rustix::process::getuid().as_raw()
            && rustix::fs::access(&file, Access::READ_OK | Access::WRITE_OK).is_ok();
        let (group, members) = self.account("/etc/group", metadata.gid());
        Some(DeviceFile {
            path: self.resolve(path)?,
            mode: metadata.mode() & 0o777,
            group,
            user_may_open: granted || user.uid == 0 || metadata.mode() >> shift & 0o6 == 0o6,
            user_is_listed: members.split(',').any(|member| member == user.name),
        })
    }

    pub fn device(&self, path: &Path) -> Option<PortFacts> {
        let node = self.node(path)?;
        let name = node.path.file_name()?.to_string_lossy().into_owned();
        let latency_timer = self.read(&format!("/sys/class/tty/{name}/device/latency_timer"));
        Some(PortFacts {
            is_character_device: self.path(path).metadata().ok()?.file_type().is_char_device(),
            is_console: self.is_console(&name),
            has_getty: self.has_getty(&name),
            holders: self.holders(&node.path),
            latency_timer: latency_timer.trim().parse().ok(),
            node,
            name,
        })
    }

    /// Those who have the device open, as far as this user sees, and those who have locked it,
    /// as a gateway does, whom every user sees.
    fn holders(&self, device: &Path) -> Vec<Holder> {
        let mut holders = serial::holders(&self.root, device);
        let file = self.path(device).metadata().map(|file| {
            format!("{:02x}:{:02x}:{}", major(file.dev()), minor(file.dev()), file.ino())
        });
        for lock in self.read("/proc/locks").lines() {
            if let [_, _, _, _, pid, locked, ..] = lock.split_whitespace().collect::<Vec<_>>()[..]
                && file.as_ref().is_ok_and(|file| file == locked)
                && let Ok(pid) = pid.parse()
                && holders.iter().all(|holder| holder.pid != pid)
            {
                holders.push(Holder { pid, name: self.process_name(pid) });
            }
        }
        holders
    }

    fn process_name(&self, pid: u32) -> String {
        printable(self.read(&format!("/proc/{pid}/comm")).trim())
    }

    fn is_console(&self, name: &str) -> bool {
        let (consoles, cmdline) = (self.read("/proc/consoles"), self.read("/proc/cmdline"));
        let active = consoles.lines().filter_map(|line| line.split(' ').next());
        let asked = cmdline.split_whitespace().filter_map(|word| word.strip_prefix("console="));
        active.chain(asked.filter_map(|console| console.split(',').next())).any(|tty| tty == name)
    }

    /// Whether a getty runs, which its arguments tell to any user, or will at the next boot.
    fn has_getty(&self, name: &str) -> bool {
        let unit = format!("serial-getty@{name}.service");
        let runs_here = |process: &Process| {
            let arguments = self.read(&format!("/proc/{}/cmdline", process.pid));
            let cgroup = self.read(&format!("/proc/{}/cgroup", process.pid));
            cgroup.contains(&unit)
                || arguments.split('\0').any(|word| word.trim_start_matches("/dev/") == name)
        };
        let masked = self.path(format!("/etc/systemd/system/{unit}")).is_symlink();
        !masked && self.has(&format!("/etc/systemd/system/getty.target.wants/{unit}"))
            || self.processes().iter().filter(|p| p.name.ends_with("getty")).any(runs_here)
    }

    /// The chip that is named, or else all of them.
    pub fn gpio_chips(&self, named: Option<&Path>) -> Vec<DeviceFile> {
        let all = self.list("/dev").into_iter().filter(|name| name.starts_with("gpiochip"));
        match named {
            Some(chip) => self.node(chip).into_iter().collect(),
            None => all.filter_map(|name| self.node(&Path::new("/dev").join(name))).collect(),
        }
    }

    /// Every process but this one.
    pub fn processes(&self) -> Vec<Process> {
        let own = field(&self.read("/proc/self/status"), "Pid:").find_map(|pid| pid.parse().ok());
        let process = |pid: u32| Process {
            pid,
            name: self.process_name(pid),
            uid: field(&self.read(&format!("/proc/{pid}/status")), "Uid:")
                .find_map(|uid| uid.parse().ok()),
        };
        let pids = self.list("/proc").into_iter().filter_map(|name| name.parse().ok());
        pids.filter(|pid| Some(*pid) != own).map(process).collect()
    }
}

/// The words after `key` in a process's `status` or `limits` file.
pub fn field<'a>(status: &'a str, key: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    status.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_default().split_whitespace()
}

/// What a process's `status` file says of a capability.
pub fn has_capability(status: &str, capability: CapabilitySet) -> Option<bool> {
    let set = field(status, "CapEff:").find_map(|set| u64::from_str_radix(set, 16).ok())?;
    Some(set & capability.bits() != 0)
}
