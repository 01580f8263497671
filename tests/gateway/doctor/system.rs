//! A made-up system in a folder, and what `doctor` reports of it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::PathBuf;

use tempfile::TempDir;

use crate::harness::{Run, run};

pub const BY_ID: &str = "/dev/serial/by-id/usb-FTDI_FT232R_A1-if00-port0";

pub struct System(TempDir);

impl System {
    /// Seen by root, with no serial port.
    pub fn new(model: &str) -> Self {
        Self(tempfile::tempdir().unwrap())
            .file("/proc/device-tree/model", &format!("{model}\0"))
            .file("/proc/self/status", "Pid:\t7\nUid:\t0\t0\t0\t0\nCapEff:\t000001ffffffffff\n")
            .file("/proc/cmdline", "console=tty1 root=/dev/mmcblk0p2\n")
            .file("/etc/passwd", "root:x:0:0::/root:/bin/sh\nanna:x:54321:54321::/:/bin/sh\n")
            .file("/usr/bin/raspi-config", "")
            .group("dialout", "")
    }

    pub fn pi4(uart: &str) -> Self {
        Self::new("Raspberry Pi 4 Model B Rev 1.4").port(uart).link("/dev/serial0", uart)
    }

    pub fn pi5() -> Self {
        Self::new("Raspberry Pi 5 Model B Rev 1.0")
            .port("ttyAMA10")
            .link("/dev/serial0", "ttyAMA10")
    }

    pub fn path(&self, path: &str) -> PathBuf {
        let path = self.0.path().join(&path[1..]);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    pub fn file(self, path: &str, text: &str) -> Self {
        fs::write(self.path(path), text).unwrap();
        self
    }

    pub fn link(self, path: &str, target: &str) -> Self {
        symlink(target, self.path(path)).unwrap();
        self
    }

    pub fn mode(self, path: &str, mode: u32) -> Self {
        fs::set_permissions(self.path(path), Permissions::from_mode(mode)).unwrap();
        self
    }

    pub fn port(self, name: &str) -> Self {
        let path = format!("/dev/{name}");
        self.file(&path, "").mode(&path, 0o660)
    }

    pub fn usb(self) -> Self {
        self.port("ttyUSB0").link(BY_ID, "../../ttyUSB0")
    }

    pub fn gid(&self) -> u32 {
        self.0.path().metadata().unwrap().gid()
    }

    /// Names the group that owns every file.
    pub fn group(self, name: &str, members: &str) -> Self {
        let line = format!("{name}:x:{}:{members}\n", self.gid());
        self.file("/etc/group", &line)
    }

    pub fn seen_by_anna(self, in_group: bool) -> Self {
        let groups = if in_group { self.gid().to_string() } else { String::new() };
        let ids = "54321\t54321\t54321\t54321";
        let status = format!("Pid:\t7\nUid:\t{ids}\nGid:\t{ids}\nGroups:\t{groups}\nCapEff:\t00\n");
        self.file("/proc/self/status", &status)
    }

    pub fn service(self) -> Self {
        self.file("/lib/systemd/system/rtugate.service", "")
    }

    pub fn process(self, pid: u32, name: &str, open: &[&str]) -> Self {
        let system = self
            .file(&format!("/proc/{pid}/comm"), &format!("{name}\n"))
            .file(&format!("/proc/{pid}/status"), "Uid:\t990\t990\t990\t990\n");
        (3..).zip(open).fold(system, |s, (fd, file)| s.link(&format!("/proc/{pid}/fd/{fd}"), file))
    }

    /// A socket of user 990 with inode 4242.
    pub fn socket(self, table: &str, local: &str, state: &str) -> Self {
        let row = format!("0: {local} 00000000:0000 {state} 0:0 00:0 0 990 0 4242 1 0 100 0");
        self.file(&format!("/proc/net/{table}"), &format!("sl local_address rem_address\n{row}\n"))
    }

    pub fn doctor(&self, arguments: &str) -> Run {
        doctor(&format!("--root {} {arguments}", self.0.path().display()))
    }
}

pub fn doctor(arguments: &str) -> Run {
    run(&format!("doctor {arguments}"))
}

pub trait Report {
    fn problems(self, count: usize) -> Self;
}

impl Report for Run {
    #[track_caller]
    fn problems(self, count: usize) -> Self {
        assert_eq!(self.text().matches("PROBLEM").count(), count, "{}", self.text());
        self.exits(i32::from(count > 0))
    }
}
