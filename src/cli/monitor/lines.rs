//! Records as lines for a person.

use crate::cli::Failure;
use crate::cli::client::advice::exception_name;
use crate::cli::output::{print_more, printable};
use crate::protocol::{Hex, exception, mbap, request};
use crate::telemetry::monitor::{Record, Traffic, What};

pub struct Printer {
    raw: bool,
    /// A port delivers a frame in pieces, which are shown as one: the first's time, the bus, the bytes.
    received: Option<(u64, String, Vec<u8>)>,
}

/// The methods that print say whether anybody still reads.
impl Printer {
    pub fn new(raw: bool) -> Self {
        Self { raw, received: None }
    }

    pub fn heading(&mut self) -> Result<bool, Failure> {
        print_more(columns([
            "TIME", "CLIENT", "BUS", "UNIT", "FUNCTION", "RANGE", "LATENCY", "OUTCOME",
        ]))
    }

    pub fn holds_bytes(&self) -> bool {
        self.received.is_some()
    }

    pub fn flush(&mut self) -> Result<bool, Failure> {
        let Some((time, bus, bytes)) = self.received.take() else { return Ok(true) };
        print_more(of_line(time, &bus, &format!("rx {}", Hex(&bytes))))
    }

    pub fn show(&mut self, Record { time_us, what }: &Record) -> Result<bool, Failure> {
        if let (What::Received { bus, bytes }, Some((_, held_bus, held))) =
            (what, &mut self.received)
            && bus == held_bus
            && held.len() < mbap::MAX_FRAME
        {
            held.extend(&bytes.0);
            return Ok(true);
        }
        let is_read = self.flush()?;
        let text = match what {
            What::Exchange(traffic) => exchange(*time_us, traffic, self.raw),
            What::Line { bus, address, kind, detail } => {
                let address =
                    address.map(|address| format!("address {address}: ")).unwrap_or_default();
                let detail =
                    detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default();
                of_line(*time_us, bus, &format!("! {address}{}{detail}", in_words(kind)))
            }
            What::Sent { bus, bytes } => of_line(*time_us, bus, &format!("tx {}", Hex(&bytes.0))),
            What::Received { bus, bytes } => {
                self.received = Some((*time_us, bus.clone(), bytes.0.to_vec()));
                return Ok(is_read);
            }
            What::Lost { count } => format!("{} {}\n", clock(*time_us), lost(*count)),
            What::Idle | What::Revoked | What::Unknown => return Ok(is_read),
        };
        print_more(text)
    }
}

pub fn lost(count: u64) -> String {
    format!("lost {count} events: this monitor was too slow for them")
}

fn columns([time, client, bus, unit, function, range, latency, outcome]: [&str; 8]) -> String {
    let line = format!(
        "{time:12} {client:21} {bus:6} {unit:>4} {function:18} {range:11} {latency:>9}  {outcome}"
    );
    printable(&line) + "\n"
}

fn of_line(time_us: u64, bus: &str, text: &str) -> String {
    printable(&format!("{} {:21} {bus:6} {text}", clock(time_us), "")) + "\n"
}

fn exchange(time_us: u64, traffic: &Traffic, raw: bool) -> String {
    let (pdu, reply) = (&traffic.request.0, traffic.reply.as_ref().map(|reply| &reply.0[..]));
    let function = request::function(pdu);
    let ranges = request::spans(pdu).map(|span| match span.offsets().into_inner() {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first}-{last}"),
    });
    let ranges = ranges.collect::<Vec<_>>().join(",");
    let outcome = match (&*traffic.outcome, reply.and_then(exception::code), &traffic.refusal) {
        ("exception", Some(code), _) => format!("exception {code:02X}: {}", exception_name(code)),
        (outcome, Some(code), Some(why)) => format!("{outcome} ({code:02X}): {why}"),
        (outcome, Some(code), None) => format!("{outcome} ({code:02X})"),
        (outcome, None, _) => outcome.to_owned(),
    };
    let source = match &*traffic.source {
        "line" | "gateway" => String::new(),
        source => format!(", {source}"),
    };
    let whole = traffic.part_of.map(|unit| format!(", part of unit {unit}")).unwrap_or_default();
    let mut text = columns([
        &clock(time_us),
        &traffic.client.to_string(),
        traffic.bus.as_deref().unwrap_or("-"),
        &traffic.unit.to_string(),
        &format!("{function:02} {}", function_name(function)),
        if ranges.is_empty() { "-" } else { &ranges },
        &format!("{:.1} ms", traffic.duration_us as f64 / 1e3),
        &(outcome + &source + &whole),
    ]);
    if raw {
        text += &format!("{:12} > {}\n", "", Hex(pdu));
        text.extend(reply.map(|reply| format!("{:12} < {}\n", "", Hex(reply))));
    }
    text
}

fn clock(time_us: u64) -> String {
    let (seconds, millis) = (time_us / 1_000_000, time_us / 1000 % 1000);
    format!("{:02}:{:02}:{:02}.{millis:03}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60)
}

/// After section 6 of the protocol, but shorter.
fn function_name(function: u8) -> &'static str {
    match function {
        1 => "read coils",
        2 => "read discrete",
        3 => "read holding",
        4 => "read input",
        5 => "write coil",
        6 => "write register",
        7 => "read status",
        8 => "diagnostics",
        11 => "event counter",
        12 => "event log",
        15 => "write coils",
        16 => "write registers",
        17 => "server id",
        20 => "read file",
        21 => "write file",
        22 => "mask write",
        23 => "read and write",
        24 => "read FIFO",
        43 => "encapsulated",
        _ => "vendor",
    }
}

fn in_words(kind: &str) -> &str {
    match kind {
        "crc" => "CRC error",
        "truncated" => "truncated reply",
        "mismatch" => "mismatch: a frame that does not fit the request",
        "late" => "late reply",
        "echo" => "the echo differs from the request",
        "jammed" => "jammed: the line does not fall silent",
        "framing" => "framing error",
        "parity" => "parity error",
        "port_up" => "the port or connection is open",
        "port_down" => "the port or connection is down",
        other => other,
    }
}
