//! How every command prints: results to standard output, and all else to standard error.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::time::Duration;

use super::Failure;

/// Writes a result. A reader that has left, as `head` does, is no failure.
pub fn print(text: impl Display) -> Result<(), Failure> {
    print_more(text).map(drop)
}

/// Writes a result as one line of JSON.
pub fn print_json(value: &impl serde::Serialize) -> Result<(), Failure> {
    let text = serde_json::to_string(value).map_err(|error| Failure::Runtime(error.to_string()))?;
    print(text + "\n")
}

/// Writes a part of an endless result, and says whether anybody still reads.
pub fn print_more(text: impl Display) -> Result<bool, Failure> {
    let mut out = io::stdout().lock();
    still_read(write!(out, "{text}").and_then(|()| out.flush()), "the output")
}

/// Whether anybody still reads what was just written to `place`.
pub fn still_read(written: io::Result<()>, place: impl Display) -> Result<bool, Failure> {
    match written {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(Failure::Runtime(format!("cannot write {place}: {error}"))),
    }
}

/// Writes a line to standard error, without the panic of `eprintln!` if that is closed.
pub fn tell(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

pub fn warn(line: impl Display) {
    tell(format_args!("warning: {line}"));
}

/// To a tenth.
pub fn milliseconds(time: Duration) -> f64 {
    (time.as_secs_f64() * 1e4).round() / 10.0
}

/// A TOML string. Without control characters, JSON and TOML write one alike.
pub fn quoted(text: impl Display) -> String {
    serde_json::Value::from(text.to_string()).to_string()
}

/// How the user calls us. Under `cargo run`, rtugate is not on the PATH.
pub fn program() -> String {
    std::env::args_os().next().unwrap_or_else(|| "rtugate".into()).display().to_string()
}

/// Text from elsewhere must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}
