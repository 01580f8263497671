//! `rtugate import-mbusd`

mod flags;
mod parse;
mod pasted;
mod translate;
mod value;

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::{Failure, print, tell};
use crate::config;
use parse::Mbusd;

const EXAMPLES: &str = "Examples:
  rtugate import-mbusd /etc/mbusd/mbusd.conf > rtugate.toml
  rtugate import-mbusd -d -p /dev/ttyUSB0 -s 9600 -m 8N1 -P 502 > rtugate.toml
  rtugate import-mbusd 'ExecStart=/usr/bin/mbusd -d -c /etc/mbusd.conf -p ttyUSB0' > rtugate.toml";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// mbusd's configuration file, its command line, or the file and then the command line
    #[arg(required = true, allow_hyphen_values = true, value_name = "FILE_OR_FLAGS")]
    #[arg(value_hint = clap::ValueHint::FilePath)]
    arguments: Vec<OsString>,
}

pub fn run(Args { arguments }: Args) -> Result<(), Failure> {
    let (file, line) = match &arguments[..] {
        [first, rest @ ..] if is_file(Path::new(first), rest.is_empty()) => {
            (Some(Path::new(first)), rest)
        }
        all => (None, all),
    };
    let mut mbusd = Mbusd::default();
    if let Some(file) = file {
        mbusd.read_file(file)?;
        mbusd.instance = parse::instance(file);
    }
    if !line.is_empty() {
        let command = pasted::command(line.iter().map(|word| word.to_string_lossy()))?;
        flags::apply(&command, &mut mbusd)?;
    }
    let translation = translate::translate(&mbusd);
    config::parse(&translation.text, Path::new("the imported configuration"), &[])?;
    translation.warnings.iter().for_each(|warning| tell(format_args!("warning: {warning}")));
    print(translation.text)
}

/// Whether the first argument names mbusd's file, rather than beginning a command line.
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
