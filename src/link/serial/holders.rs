//! Finds the other processes that have a device open.

use std::fmt;
use std::fs;
use std::path::Path;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    pub pid: u32,
    pub name: String,
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (process {})", self.name.escape_debug(), self.pid)
    }
}

/// Looks in the `proc` under `root`. Only root sees the processes of other users.
pub fn holders(root: &Path, device: &Path) -> Vec<Holder> {
    let device = fs::canonicalize(device).unwrap_or_else(|_| device.to_owned());
    let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    let mut holders: Vec<Holder> = entries(&root.join("proc"))
        .filter_map(|process| {
            let pid = process.file_name().to_str()?.parse().ok()?;
            let mut open =
                entries(&process.path().join("fd")).flat_map(|fd| fs::read_link(fd.path()));
            (pid != std::process::id() && open.any(|target| target == device)).then(|| {
                let name = fs::read_to_string(process.path().join("comm")).unwrap_or_default();
                Holder { pid, name: name.trim_end().to_owned() }
            })
        })
        .collect();
    holders.sort_by_key(|holder| holder.pid);
    holders
}
