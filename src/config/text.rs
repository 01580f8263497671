//! Reads a text file however an editor saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{DEFAULT_PATH, Error};

/// Bounds the memory that a wrong path, such as a device, can take.
const MAX_SIZE: u64 = 1_000_000;

pub fn read(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes));
    if let Err(error) = read {
        let cure = match error.kind() {
            io::ErrorKind::NotFound if path == Path::new(DEFAULT_PATH) => {
                "Create it, name another file with --config, or give --device"
            }
            io::ErrorKind::PermissionDenied => "Let the user or group that rtugate runs as read it",
            _ => "Check the path",
        };
        return Err(Error::at(path.display(), format!("cannot read the file: {error}. {cure}")));
    }
    if bytes.len() as u64 > MAX_SIZE {
        let message = "the file is over 1 MB, too large for a configuration. Check the path";
        return Err(Error::at(path.display(), message));
    }
    Ok(decode(&bytes))
}

pub fn decode(bytes: &[u8]) -> String {
    // Settings are nearly all ASCII, so UTF-16 without a mark shows by its zero bytes.
    let encoding: &Encoding = match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    };
    // A byte order mark overrides the guess.
    let (text, _, _) = encoding.decode(bytes);
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    if text.contains('\n') {
        let lines: Vec<&str> = text.split('\n').map(|line| line.trim_end_matches('\r')).collect();
        lines.join("\n")
    } else {
        text.replace('\r', "\n")
    }
}
