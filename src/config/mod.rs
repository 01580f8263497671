//! From a file, the environment and flags to validated settings.
//!
//! **Every key is declared in [`keys`].** [`file`] turns the text into untyped tables, each a
//! [`section`], and [`overrides`] adds the variables and flags to them. [`build`] reads them one by
//! one, and reports every mistake with the place where it was made.

mod build;
mod declare;
mod error;
mod file;
mod keys;
mod keyword;
mod kind;
mod link;
mod overrides;
mod ranges;
mod reader;
mod section;
mod setting;
mod text;
mod types;

#[cfg(test)]
mod manual_tests;
#[cfg(test)]
mod map_tests;
#[cfg(test)]
mod network_tests;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

pub use error::Error;
pub use keys::{
    Bus, Http, Listener, Log, Map, Network, Port, Profile, Rule, SerialListener, Slave, TlsFiles,
};
pub use keyword::*;
pub use link::{Endpoint, Link, Medium};
pub use overrides::Override;
pub use ranges::Ranges;
use reader::KeyReader;
pub use setting::show_duration;
pub use text::read as read_text;
pub use types::*;

pub const DEFAULT_PATH: &str = "/etc/rtugate/rtugate.toml";

/// Where a configuration comes from. Loading it again reads the file again.
#[derive(Clone, Debug, Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    /// Variables, then flags: the later wins.
    pub overrides: Vec<Override>,
}

impl Sources {
    /// Combines the process's `RTUGATE_*` variables with what the command line gave.
    pub fn new(file: Option<PathBuf>, flags: Vec<Override>) -> Self {
        let mut overrides = overrides::from_environment(std::env::vars_os());
        overrides.extend(flags);
        let named = std::env::var_os("RTUGATE_CONFIG").filter(|path| !path.is_empty());
        let mut file = file.or(named.map(PathBuf::from));
        if file.is_none() && !overrides.iter().any(Override::names_a_device) {
            file = Some(DEFAULT_PATH.into());
        }
        Self { file, overrides }
    }

    pub fn load(&self) -> Result<Config, Error> {
        match &self.file {
            Some(path) => parse(&text::read(path)?, path, &self.overrides),
            None => parse("", Path::new(""), &self.overrides),
        }
    }
}

/// Reads `text` as the contents of the file at `path`.
pub fn parse(text: &str, path: &Path, overrides: &[Override]) -> Result<Config, Error> {
    let mut tables = file::tables(text, path)?;
    let warnings = overrides::apply(overrides, &mut tables)?;
    section::layer(&mut tables)?;
    build::config(tables, path, warnings)
}

/// Reads the bytes of a file in any of the encodings that are accepted.
#[cfg(any(test, fuzzing))]
pub fn parse_bytes(bytes: &[u8]) -> Result<Config, Error> {
    parse(&text::decode(bytes), Path::new("test.toml"), &[])
}
