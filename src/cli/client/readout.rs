//! What `read` and `write` print: the values, or why there are none.

use serde::Serialize;

use super::request::{Request, Table};
use super::values::{Format, Value};
use super::{Failure, Reply, Target};
use crate::cli::print;
use crate::protocol::exception;

/// The items that a command is about.
#[derive(Clone, Copy, Serialize)]
pub struct Place {
    pub unit: u8,
    pub table: Table,
    pub offset: u16,
}

#[derive(Serialize)]
pub struct Values {
    #[serde(flatten)]
    place: Place,
    #[serde(flatten)]
    format: Option<Format>,
    values: Vec<Value>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    registers: Vec<u16>,
    /// Of a write: whether the slave has answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub confirmed: Option<bool>,
}

#[derive(Serialize)]
pub struct Fault {
    pub kind: &'static str,
    pub exception: Option<u8>,
    pub message: String,
}

impl Place {
    /// Refuses `count` items that would run past the last offset.
    pub fn check_room(self, count: usize) -> Result<(), Failure> {
        let (offset, room) = (self.offset, 0x10000 - usize::from(self.offset));
        let message =
            format!("this takes {count} offsets, but from {offset} there are only {room}");
        if count > room { Err(Failure::Usage(message)) } else { Ok(()) }
    }

    /// Returns the normal reply, or `None` after a broadcast.
    pub fn ask(self, target: &mut Target, request: &Request) -> Result<Option<bytes::Bytes>, Stop> {
        let through_gateway = matches!(target, Target::Gateway(_));
        let unit = self.unit;
        let reply = target.ask(unit, request).map(|answer| answer.reply);
        let advice = |on_a_port| match &*target {
            Target::Line(line) => line.advice().unwrap_or_else(|| String::from(on_a_port)),
            Target::Gateway(_) => NOT_MODBUS.to_owned(),
        };
        let (kind, exception, mut message) = match reply {
            Ok(Reply::Normal(pdu)) => return Ok(Some(pdu)),
            Ok(Reply::Unanswered) => return Ok(None),
            Err(Failure::Usage(message)) => return Err(Stop::Usage(message)),
            Err(Failure::Runtime(message)) => ("connection", None, message),
            Ok(Reply::Exception(code)) => {
                let (name, advice) = (exception_name(code), self.advice(code, through_gateway));
                (
                    "exception",
                    Some(code),
                    format!("unit {unit}: exception {code:02X}, {name}. {advice}"),
                )
            }
            Ok(Reply::Silence) if through_gateway => {
                ("timeout", None, "the gateway did not reply. Try a longer --timeout".to_owned())
            }
            Ok(Reply::Silence) => {
                ("timeout", None, format!("unit {unit} did not reply. {}", advice(SILENCE)))
            }
            Ok(Reply::Damaged) => {
                let advice = advice(DAMAGE);
                ("damaged", None, format!("the reply for unit {unit} is not valid. {advice}"))
            }
        };
        let refused = exception.is_some_and(|code| matches!(code, 1..=3 | exception::BUSY));
        if request.is_write() && !refused {
            message += ". The write was not repeated, and may have taken effect: read to see";
        }
        Err(Stop::Fault(Fault { kind, exception, message }))
    }

    fn advice(self, code: u8, through_gateway: bool) -> String {
        let or = |cause: &str| match through_gateway {
            true => format!(". Or the gateway refused it: see its {cause}"),
            false => String::new(),
        };
        match code {
            exception::ILLEGAL_FUNCTION => {
                let other = "Try another table or, for a write, --multiple";
                format!("The slave cannot do this. {other}{}", or("`read_only` and rules"))
            }
            exception::ILLEGAL_ADDRESS => {
                let numbering = match self.offset {
                    ..=30_000 | 50_000.. => "Offsets count from 0".to_owned(),
                    number => format!(
                        "Offsets count from 0, so a manual's {number} is often offset {}",
                        (number % 10_000).saturating_sub(1)
                    ),
                };
                let window =
                    if self.table.has_bits() { or("`bit_offsets`") } else { String::new() };
                format!("The slave lacks some of these offsets. {numbering}{window}")
            }
            exception::ILLEGAL_VALUE => "The slave does not accept this count or value".into(),
            exception::DEVICE_FAILURE => {
                "The slave failed at the task. Some answer a damaged request this way".into()
            }
            5 => "The slave has begun, and needs more time".into(),
            exception::BUSY => "The slave or the gateway has no time. Ask again".into(),
            8 => "The slave's memory is damaged".into(),
            exception::PATH_UNAVAILABLE => {
                "The gateway has no route to this unit, or its port is down. See its log".into()
            }
            exception::TARGET_FAILED => format!("The gateway got no valid reply. {SILENCE}"),
            _ => "See the slave's manual".into(),
        }
    }
}

const SILENCE: &str =
    "Check the unit, the baud rate, the mode and the wiring, or try `rtugate scan`";
const DAMAGE: &str =
    "Check the mode, termination, `echo`, and that only one slave has this address";
const NOT_MODBUS: &str = "It does not match the request. Check that this is a Modbus TCP gateway";

/// The names in section 7 of the protocol.
pub fn exception_name(code: u8) -> &'static str {
    match code {
        exception::ILLEGAL_FUNCTION => "illegal function",
        exception::ILLEGAL_ADDRESS => "illegal data address",
        exception::ILLEGAL_VALUE => "illegal data value",
        exception::DEVICE_FAILURE => "device failure",
        5 => "acknowledge",
        exception::BUSY => "busy",
        8 => "memory parity error",
        exception::PATH_UNAVAILABLE => "gateway path unavailable",
        exception::TARGET_FAILED => "gateway target failed to respond",
        _ => "not a standard code",
    }
}

/// Why a command has no values to print.
pub enum Stop {
    Usage(String),
    Fault(Fault),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Usage(message) => Self::Usage(message),
            Failure::Runtime(message) => {
                Self::Fault(Fault { kind: "connection", exception: None, message })
            }
        }
    }
}

impl Values {
    pub fn of_bits(place: Place, bits: &[bool]) -> Self {
        let values = bits.iter().copied().map(Value::Bit).collect();
        Self { place, format: None, values, registers: Vec::new(), confirmed: None }
    }

    pub fn of_registers(place: Place, format: Format, registers: Vec<u16>) -> Self {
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
pub fn finish(place: Place, result: Result<Values, Stop>, json: bool) -> Result<(), Failure> {
    #[derive(Serialize)]
    struct Failed<'a> {
        #[serde(flatten)]
        place: Place,
        error: &'a Fault,
    }
    match result {
        Ok(values) if json => print_json(&values),
        Ok(values) => print(values.table()),
        Err(Stop::Usage(message)) => Err(Failure::Usage(message)),
        Err(Stop::Fault(fault)) => {
            if json {
                print_json(&Failed { place, error: &fault })?;
            }
            Err(Failure::Runtime(fault.message))
        }
    }
}

pub fn print_json(value: &impl Serialize) -> Result<(), Failure> {
    let text = serde_json::to_string(value).map_err(|error| Failure::Runtime(error.to_string()))?;
    print(text + "\n")
}
