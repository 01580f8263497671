//! Facts about the machine and its serial ports. What cannot be read counts as absent.

use std::fmt::Display;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, major, minor};
use rustix::thread::CapabilitySet;

use crate::link::serial::{self, Holder};

const PORT_FAMILIES: [&str; 5] = ["ttyAMA", "ttyS", "ttySC", "ttyUSB", "ttyACM"];
/// Each has a `systemd/system`, and an earlier one overrides a later one.
const UNIT_ROOTS: [&str; 4] = ["/etc", "/usr/local/lib", "/usr/lib", "/lib"];

/// A system whose root may be a folder.
pub struct Machine {
    root: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Board {
    /// Up to the Pi 4, all of which have a mini UART.
    Pi,
    Pi5,
    Other,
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
    /// The last part of that.
    pub name: String,
    pub is_character_device: bool,
    pub mode: u32,
    pub group: String,
    pub user_may_open: bool,
    /// `/etc/group` has the user in its group, whether or not this login does.
    pub user_is_listed: bool,
}

impl Machine {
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
    fn list(&self, folder: &str) -> Vec<String> {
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

    /// The words after `key` in a process's `status` or `limits` file. `pid` may be `self`.
    pub fn field(&self, pid: impl Display, file: &str, key: &str) -> Vec<String> {
        let text = self.read(&format!("/proc/{pid}/{file}"));
        let rest = text.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_default();
        rest.split_whitespace().map(str::to_owned).collect()
    }

    /// The numbers after `key` in a process's `status` file.
    pub fn ids(&self, pid: impl Display, key: &str) -> Vec<u32> {
        self.field(pid, "status", key).iter().filter_map(|id| id.parse().ok()).collect()
    }

    pub fn has_capability(&self, pid: &str, capability: CapabilitySet) -> Option<bool> {
        let set = u64::from_str_radix(self.field(pid, "status", "CapEff:").first()?, 16).ok()?;
        Some(set & capability.bits() != 0)
    }

    pub fn board(&self) -> Board {
        let model = self.read("/proc/device-tree/model").replace("Compute Module ", "");
        match model.strip_prefix("Raspberry Pi ") {
            Some(model) if model.starts_with('5') => Board::Pi5,
            Some(_) => Board::Pi,
            None => Board::Other,
        }
    }

    /// The folder of `config.txt` and `cmdline.txt`.
    pub fn boot(&self) -> &'static str {
        let old_layout = self.has("/boot/config.txt") && !self.has("/boot/firmware/config.txt");
        if old_layout { "/boot" } else { "/boot/firmware" }
    }

    pub fn has_service(&self) -> bool {
        self.unit_file().is_some()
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

    /// Of whoever runs the doctor.
    pub fn uid(&self) -> u32 {
        let effective = self.ids("self", "Uid:").get(1).copied();
        effective.unwrap_or_else(|| rustix::process::geteuid().as_raw())
    }

    pub fn user(&self) -> String {
        self.account("/etc/passwd", self.uid()).0
    }

    /// The lowest TCP port that this user may bind.
    pub fn lowest_port(&self) -> u16 {
        let privileged = self.has_capability("self", CapabilitySet::NET_BIND_SERVICE);
        let unprivileged = self.read("/proc/sys/net/ipv4/ip_unprivileged_port_start");
        if privileged.unwrap_or(self.uid() == 0) {
            0
        } else {
            unprivileged.trim().parse().unwrap_or(1024)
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

    pub fn ports(&self) -> Vec<SerialPort> {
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

    pub fn device(&self, path: &Path) -> Option<DeviceFile> {
        let (uid, file, real) = (self.uid(), self.path(path), self.resolve(path)?);
        let metadata = file.metadata().ok()?;
        let groups = [self.ids("self", "Gid:"), self.ids("self", "Groups:")].concat();
        let shift = match () {
            () if metadata.uid() == uid => 6,
            () if groups.contains(&metadata.gid()) => 3,
            () => 0,
        };
        // Only the kernel knows about access control lists.
        let granted = uid == rustix::process::getuid().as_raw()
            && rustix::fs::access(&file, Access::READ_OK | Access::WRITE_OK).is_ok();
        let (group, members) = self.account("/etc/group", metadata.gid());
        Some(DeviceFile {
            name: real.file_name()?.to_string_lossy().into_owned(),
            path: real,
            is_character_device: metadata.file_type().is_char_device(),
            mode: metadata.mode() & 0o777,
            group,
            user_may_open: granted || uid == 0 || metadata.mode() >> shift & 0o6 == 0o6,
            user_is_listed: members.split(',').any(|member| member == self.user()),
        })
    }

    /// Those who have the device open, as far as this user sees, and those who have locked it,
    /// as a gateway does, whom every user sees.
    pub fn holders(&self, device: &Path) -> Vec<Holder> {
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
                holders.push(self.process(pid));
            }
        }
        holders
    }

    fn process(&self, pid: u32) -> Holder {
        Holder { pid, name: self.read(&format!("/proc/{pid}/comm")).trim().to_owned() }
    }

    pub fn is_console(&self, name: &str) -> bool {
        let (consoles, cmdline) = (self.read("/proc/consoles"), self.read("/proc/cmdline"));
        let active = consoles.lines().filter_map(|line| line.split(' ').next());
        let asked = cmdline.split_whitespace().filter_map(|word| word.strip_prefix("console="));
        active.chain(asked.filter_map(|console| console.split(',').next())).any(|tty| tty == name)
    }

    /// Whether a getty runs, which its arguments tell to any user, or will at the next boot.
    pub fn has_getty(&self, name: &str) -> bool {
        let unit = format!("serial-getty@{name}.service");
        let runs_here = |process: &Holder| {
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
            Some(chip) => self.device(chip).into_iter().collect(),
            None => all.filter_map(|name| self.device(&Path::new("/dev").join(name))).collect(),
        }
    }

    /// Every process but this one.
    pub fn processes(&self) -> Vec<Holder> {
        let own = self.ids("self", "Pid:");
        let pids = self.list("/proc").into_iter().filter_map(|name| name.parse().ok());
        pids.filter(|pid| !own.contains(pid)).map(|pid| self.process(pid)).collect()
    }

    /// What a process has open. Only root sees that of other users.
    pub fn open_files(&self, pid: u32) -> Vec<PathBuf> {
        let files = fs::read_dir(self.path(format!("/proc/{pid}/fd"))).into_iter().flatten();
        files.filter_map(|file| fs::read_link(file.ok()?.path()).ok()).collect()
    }
}
