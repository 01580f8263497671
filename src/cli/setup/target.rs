//! Puts the new file in its place, so that the old one is whole at every moment.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crc::{CRC_32_ISO_HDLC, Crc, NoTable};
use rustix::fs::Access;

use super::dialogue::Dialogue;
use crate::cli::Failure;

/// The length and CRC-32 of `config/rtugate.toml` in each release, since an upgrade keeps the old copy.
const PACKAGED: [(usize, u32); 3] = [(1506, 0x7DD90B10), (1705, 0xA81B9760), (1913, 0x96ED6C7E)];
/// The service has a user of its own, and the file holds no secret.
const READABLE: u32 = 0o644;

pub struct Target {
    pub path: PathBuf,
    /// The user has allowed us to replace a file of theirs.
    may_replace: bool,
}

impl Target {
    /// Finds out before the search whether its result can be saved.
    pub fn claim(path: &Path, force: bool, dialogue: &Dialogue) -> Result<Self, Failure> {
        // A link stays, and the file behind it is replaced.
        let real = path.canonicalize().or_else(|_| std::path::absolute(path));
        let path = real.map_err(|error| Failure::Usage(format!("--output is no path: {error}")))?;
        let mut target = Self { path, may_replace: force };
        let is_edited = target.edited().map_err(|error| target.cannot(&error))?.is_some();
        if let Some(folder) = target.path.ancestors().skip(1).find(|folder| folder.exists()) {
            rustix::fs::access(folder, Access::WRITE_OK).map_err(|it| target.cannot(&it.into()))?;
        }
        if is_edited && !force {
            let question = format!("Replace {}, and keep a copy beside it?", target.path.display());
            target.may_replace = dialogue.confirm(&question, false)?;
            target.check_consent()?;
        }
        Ok(target)
    }

    /// Returns where the old file is kept, if there was one of the user's.
    pub fn save(&self, text: &str) -> Result<Option<PathBuf>, Failure> {
        // The search takes minutes, in which somebody may have written the file.
        let old = self.edited().map_err(|error| self.cannot(&error))?;
        if old.is_some() {
            self.check_consent()?;
        }
        self.replace(old.as_deref(), text).map_err(|error| self.cannot(&error))
    }

    fn check_consent(&self) -> Result<(), Failure> {
        if self.may_replace {
            return Ok(());
        }
        Err(Failure::Runtime(format!(
            "{} exists, and stays as it is. Add --force to replace it and keep a copy, or name \
             another file with --output",
            self.path.display()
        )))
    }

    /// What the file holds, unless it is absent or as the package made it.
    fn edited(&self) -> io::Result<Option<Vec<u8>>> {
        match self.path.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Ok(found) if !found.is_file() => Err(io::Error::other("it is not a regular file")),
            _ => Ok(Some(fs::read(&self.path)?).filter(|bytes| !is_packaged(bytes))),
        }
    }

    fn replace(&self, old: Option<&[u8]>, text: &str) -> io::Result<Option<PathBuf>> {
        let folder = self.path.parent().unwrap_or(Path::new("/"));
        make_folder(folder)?;
        let keep = |old| self.write_beside("old", old, self.path.metadata()?.permissions());
        let kept = old.map(keep).transpose()?;
        let new = self.write_beside("new", text.as_bytes(), Permissions::from_mode(READABLE))?;
        fs::rename(&new, &self.path).inspect_err(|_| drop(fs::remove_file(&new)))?;
        File::open(folder)?.sync_all()?;
        Ok(kept)
    }

    /// Writes to the first free name of `FILE.suffix`, `FILE.suffix2` and so on.
    fn write_beside(&self, suffix: &str, bytes: &[u8], mode: Permissions) -> io::Result<PathBuf> {
        let numbered = (2..1000).map(|number| format!("{suffix}{number}"));
        for suffix in [suffix.to_owned()].into_iter().chain(numbered) {
            let path = self.path.with_added_extension(suffix);
            let mut file =
                match File::options().write(true).create_new(true).mode(0o600).open(&path) {
                    Err(error) if error.kind() == ErrorKind::AlreadyExists => continue,
                    opened => opened?,
                };
            // A file system without modes, such as FAT, refuses this and lets everybody read.
            let _ = file.set_permissions(mode);
            let written = file.write_all(bytes).and_then(|()| file.sync_all());
            written.inspect_err(|_| drop(fs::remove_file(&path)))?;
            return Ok(path);
        }
        Err(io::Error::other(format!("too many .{suffix} files lie beside it")))
    }

    fn cannot(&self, error: &io::Error) -> Failure {
        let cure = match error.kind() {
            ErrorKind::PermissionDenied => "Run this with sudo, or name",
            _ => "Name",
        };
        let path = self.path.display();
        Failure::Runtime(format!("cannot write {path}: {error}. {cure} another file with --output"))
    }
}

/// Whatever the umask, the service may enter the folders that we make.
fn make_folder(folder: &Path) -> io::Result<()> {
    if folder.exists() {
        return Ok(());
    }
    folder.parent().map_or(Ok(()), make_folder)?;
    fs::create_dir(folder)?;
    fs::set_permissions(folder, Permissions::from_mode(0o755))
}

fn is_packaged(bytes: &[u8]) -> bool {
    PACKAGED.contains(&fingerprint(bytes))
}

fn fingerprint(bytes: &[u8]) -> (usize, u32) {
    (bytes.len(), Crc::<u32, NoTable>::new(&CRC_32_ISO_HDLC).checksum(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_packaged_file_is_known_and_one_with_another_speed_is_not() {
        let file = include_str!("../../../config/rtugate.toml");
        let (length, crc) = fingerprint(file.as_bytes());
        assert!(is_packaged(file.as_bytes()), "add ({length}, {crc:#010X}) to PACKAGED");
        assert!(!is_packaged(file.replace("9600", "4800").as_bytes()));
    }
}
