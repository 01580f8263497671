//! Why a request failed, and what to try. On a bus, the cures are those of the gateway's own log.

use bytes::Bytes;

use super::{BusClient, Destination, Response};
use crate::cli::Failure;
use crate::exchange::Fault;
use crate::exchange::advice::{self, fault_advice, quirk_advice};
use crate::protocol::exception::*;
use crate::protocol::request::{function, is_read};
use crate::protocol::word;

/// The normal reply, `None` after a broadcast, or else the failure that `response` is.
pub fn judge(
    to: &Destination,
    unit: u8,
    request: &[u8],
    response: Response,
) -> Result<Option<Bytes>, Failure> {
    let (kind, exception, message) = match (response, to.bus()) {
        (Response::Normal(pdu), _) => return Ok(Some(pdu)),
        (Response::Broadcast, _) => return Ok(None),
        (Response::Exception(code), bus) => {
            let (name, advice) = (exception_name(code), exception_advice(code, request));
            let or = gateway_keys(code, request)
                .filter(|_| bus.is_none())
                .map(|keys| format!(". Or the gateway refused it: see its {keys}"))
                .unwrap_or_default();
            let message = format!("unit {unit}: exception {code:02X}, {name}. {advice}{or}");
            ("exception", Some(code), message)
        }
        (Response::Silence, None) => {
            ("timeout", None, "the gateway did not reply. Try a longer --timeout".to_owned())
        }
        (Response::Silence, Some(client)) => {
            ("timeout", None, format!("unit {unit} did not reply: {}", silence_cure(client)))
        }
        (Response::Damaged, Some(client)) if has_hung_up(client) => {
            let cure = "check that it has this unit and these offsets, and no other client";
            (
                "damaged",
                None,
                format!("the device hung up instead of answering unit {unit}: {cure}"),
            )
        }
        (Response::Damaged, bus) => {
            let cure =
                bus.map_or_else(|| "check that this is a Modbus TCP gateway".into(), damage_cure);
            ("damaged", None, format!("the reply for unit {unit} is not valid: {cure}"))
        }
    };
    Err(Failure::Request { kind, exception, message })
}

/// Adds a warning to the failure of a write, unless the slave is known to have refused it.
pub fn with_doubt(mut failure: Failure, request: &[u8]) -> Failure {
    match &mut failure {
        _ if is_read(request) => {}
        Failure::Request { exception: Some(1..=3 | BUSY), .. } => {}
        Failure::Runtime(message) | Failure::Request { message, .. } => {
            *message += ". The write was not repeated, and may have taken effect: read to see";
        }
        _ => {}
    }
    failure
}

pub fn silence_cure(client: &BusClient) -> String {
    quirk(client).unwrap_or_else(|| advice::silence_cure(client.bus.link.medium()).to_owned())
}

/// Nothing wrong has come from a network device, and yet the request has failed before its timeout.
fn has_hung_up(BusClient { bus, master, .. }: &BusClient) -> bool {
    bus.link.medium().is_network() && master.fault().is_none() && master.quirk().is_none()
}

fn damage_cure(client: &BusClient) -> String {
    let fault = client.master.fault().unwrap_or(Fault::Mismatch);
    let advice = fault_advice(fault, client.bus.link.medium());
    let advice = advice.map(|(what, cure)| format!("{what}: {cure}"));
    quirk(client).or(advice).unwrap_or_else(|| "try a longer --timeout".to_owned())
}

/// The log's advice, with its key spelt as a flag.
fn quirk(client: &BusClient) -> Option<String> {
    let quirk = client.master.quirk()?;
    let flag = |value: String| format!("--set {}={}", quirk.key(), value.trim_matches('"'));
    let cure =
        quirk.value().map(|value| format!("the device {}: add {}", quirk.habit(), flag(value)));
    Some(cure.unwrap_or_else(|| quirk_advice(quirk)))
}

/// The names in section 7 of the protocol.
pub fn exception_name(code: u8) -> &'static str {
    match code {
        ILLEGAL_FUNCTION => "illegal function",
        ILLEGAL_ADDRESS => "illegal data address",
        ILLEGAL_VALUE => "illegal data value",
        DEVICE_FAILURE => "device failure",
        5 => "acknowledge",
        BUSY => "busy",
        8 => "memory parity error",
        PATH_UNAVAILABLE => "gateway path unavailable",
        TARGET_FAILED => "gateway target failed to respond",
        _ => "not a standard code",
    }
}

fn exception_advice(code: u8, request: &[u8]) -> String {
    let advice = match code {
        ILLEGAL_FUNCTION => {
            "The slave cannot do this. Try another table or, for a write, --multiple"
        }
        ILLEGAL_ADDRESS => return lacks_offsets(word(request, 1).unwrap_or_default()),
        ILLEGAL_VALUE => "The slave does not accept this count or value",
        DEVICE_FAILURE => "The slave failed at the task. Some answer a damaged request this way",
        5 => "The slave has begun, and needs more time",
        BUSY => "The slave or the gateway has no time. Ask again",
        8 => "The slave's memory is damaged",
        PATH_UNAVAILABLE => {
            "The gateway has no route to this unit, or its port is down. See its log"
        }
        TARGET_FAILED => {
            "Check the unit, the baud rate, the mode and the wiring, or try `rtugate scan`"
        }
        _ => "See the slave's manual",
    };
    advice.to_owned()
}

fn lacks_offsets(offset: u16) -> String {
    let advice = "The slave lacks some of these offsets. Offsets count from 0";
    // Manuals number input registers from 30001, and holding registers from 40001.
    if !(30_001..50_000).contains(&offset) {
        return advice.to_owned();
    }
    let meant = (offset % 10_000).saturating_sub(1);
    format!("{advice}, so a manual's {offset} is often offset {meant}")
}

/// The keys for which our gateway gives this exception itself.
fn gateway_keys(code: u8, request: &[u8]) -> Option<&'static str> {
    match (code, function(request)) {
        (ILLEGAL_FUNCTION, _) => Some("`read_only` and rules"),
        (ILLEGAL_ADDRESS, 1 | 2 | 5 | 15) => Some("`bit_offsets`"),
        _ => None,
    }
}
