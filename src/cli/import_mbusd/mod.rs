//! `rtugate import-mbusd`

mod flags;
mod parse;
mod pasted;
mod starter;
mod translate;
mod value;

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::Failure;
use super::output::{print, warn};
use crate::config;
use parse::Mbusd;

const EXAMPLES: &str = "Examples:
  rtugate import-mbusd /etc/mbusd/mbusd.conf > rtugate.toml
  rtugate import-mbusd -d -p /dev/ttyUSB0 -s 9600 -m 8N1 -P 502 > rtugate.toml
  rtugate import-mbusd /etc/systemd/system/mbusd.service > rtugate.toml
  rtugate import-mbusd ./mbusd.conf docker-compose.yml > rtugate.toml";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// mbusd's configuration file, what starts mbusd (its command line, script, unit or compose file), or both
    #[arg(required = true, allow_hyphen_values = true, value_name = "FILE_OR_FLAGS")]
    #[arg(value_hint = clap::ValueHint::FilePath)]
    arguments: Vec<OsString>,
}

pub fn run(Args { arguments }: Args) -> Result<(), Failure> {
    let mut mbusd = Mbusd::default();
    let mut rest = &arguments[..];
    while let [first, after @ ..] = rest
        && is_file(Path::new(first), after.is_empty())
    {
        read_file(Path::new(first), &mut mbusd)?;
        rest = after;
    }
    if !rest.is_empty() {
        pasted::apply(rest.iter().map(|word| word.to_string_lossy()), &mut mbusd)?;
    }
    let translation = translate::translate(&mbusd);
    config::parse(&translation.text, Path::new("the imported configuration"), &[])?;
    translation.warnings.iter().for_each(warn);
    print(translation.text)
}

fn read_file(path: &Path, mbusd: &mut Mbusd) -> Result<(), config::Error> {
    let text = config::read_text(path)?;
    let Some(line) = starter::command_line(&text) else {
        mbusd.instance = parse::instance(path);
        return mbusd.read_text(&text, path);
    };
    let line = line.map_err(|why| {
        let cure = "Give mbusd's own file, or the line that starts mbusd, in quotes";
        config::Error::at(path.display(), format!("{why}. {cure}"))
    })?;
    pasted::apply([line].iter(), mbusd)
}

/// Whether an argument names a file to read, rather than beginning a command line.
fn is_file(first: &Path, alone: bool) -> bool {
    if first.exists() && !first.is_dir() {
        return alone || !is_program(first);
    }
    // It is meant as a file, and the error should say that it is missing.
    let text = first.to_string_lossy();
    !pasted::has_flags(&text) && (alone || text.ends_with(".conf"))
}

fn is_program(path: &Path) -> bool {
    let mut start = [0; 4];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && matches!(&start, b"\x7FELF" | [b'#', b'!', b'/' | b' ', _])
}
