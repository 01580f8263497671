//! What `read` and `write` print: the values, or why there are none.

use serde::Serialize;

use super::values::{Datum, Format};
use crate::cli::Failure;
use crate::cli::output::{print, print_json};
use crate::protocol::request::Table;

/// The items that a command is about.
#[derive(Clone, Copy, Serialize)]
pub struct Location {
    pub unit: u8,
    pub table: Table,
    pub offset: u16,
}

#[derive(Serialize)]
pub struct Readout {
    #[serde(flatten)]
    place: Location,
    #[serde(flatten)]
    format: Option<Format>,
    values: Vec<Datum>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    registers: Vec<u16>,
    /// Of a write: whether the slave has answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub confirmed: Option<bool>,
}

impl Location {
    /// Refuses `count` items that would run past the last offset.
    pub fn check_room(self, count: usize) -> Result<(), Failure> {
        let (offset, room) = (self.offset, 0x10000 - usize::from(self.offset));
        let message =
            format!("this takes {count} offsets, but from {offset} there are only {room}");
        if count > room { Err(Failure::Usage(message)) } else { Ok(()) }
    }
}

impl Readout {
    pub fn of_bits(place: Location, bits: &[bool]) -> Self {
        let values = bits.iter().copied().map(Datum::Bit).collect();
        Self { place, format: None, values, registers: Vec::new(), confirmed: None }
    }

    pub fn of_registers(place: Location, format: Format, registers: Vec<u16>) -> Self {
        let values = format.decode(&registers);
        Self { place, format: Some(format), values, registers, confirmed: None }
    }

    fn table(&self) -> String {
        let width = self.registers.len() / self.values.len().max(1);
        let column = self.values.iter().map(|value| value.to_string().len()).fold(5, usize::max);
        let raw_heading = if width > 0 { "  registers" } else { "" };
        let mut text = format!("offset     hex  {:>column$}{raw_heading}\n", "value");
        for (index, value) in self.values.iter().enumerate() {
            let offset = usize::from(self.place.offset) + index * width.max(1);
            let registers = self.registers.iter().skip(index * width).take(width);
            let raw: String = registers.map(|register| format!("  0x{register:04X}")).collect();
            text += &format!("{offset:6}  0x{offset:04X}  {value:>column$}{raw}\n");
        }
        text
    }
}

/// Prints the result. With `json`, a failure at run time is an object on standard output too.
pub fn finish(
    place: Location,
    result: Result<Readout, Failure>,
    json: bool,
) -> Result<(), Failure> {
    #[derive(Serialize)]
    struct Failed {
        #[serde(flatten)]
        place: Location,
        error: Error,
    }
    #[derive(Serialize)]
    struct Error {
        kind: &'static str,
        exception: Option<u8>,
        message: String,
    }
    let failure = match result {
        Ok(values) if json => return print_json(&values),
        Ok(values) => return print(values.table()),
        Err(failure) => failure,
    };
    let (kind, exception) = match failure {
        Failure::Request { kind, exception, .. } if json => (kind, exception),
        Failure::Runtime(_) if json => ("connection", None),
        _ => return Err(failure),
    };
    print_json(&Failed { place, error: Error { kind, exception, message: failure.to_string() } })?;
    Err(failure)
}
