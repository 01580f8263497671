//! `rtugate write`

use super::client::readout::{self, Location, Readout};
use super::client::values::{self, Format};
use super::output::{tell, warn};
use super::{Failure, client};
use crate::protocol::request::{Table, multiple, simple};
use crate::protocol::{pack_bits, word};

/// What one request can carry (the protocol, sections 6.11 and 6.12).
const MOST_COILS: usize = 1968;
const MOST_REGISTERS: usize = 123;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Writable {
    /// Output bits (functions 5 and 15)
    #[value(alias = "coils")]
    Coil,
    /// Holding registers (functions 6 and 16)
    Holding,
}

#[derive(clap::Args)]
#[command(after_help = "Example: rtugate write --unit 1 coil 0 on off")]
pub struct Args {
    #[arg(ignore_case = true)]
    table: Writable,
    /// The first offset, counted from 0, in decimal or as 0x1000
    #[arg(value_parser = values::offset)]
    offset: u16,
    /// on or off for coils, and numbers for registers
    #[arg(required = true, value_name = "VALUE", allow_negative_numbers = true)]
    values: Vec<String>,
    /// The slave's unit id, or 0 for all of them on a serial line
    #[arg(short, long, value_parser = values::unit)]
    unit: u8,
    #[command(flatten)]
    format: Format,
    /// Use function 15 or 16 even for one coil or register
    #[arg(long)]
    multiple: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    destination: client::Args,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let table = match args.table {
        Writable::Coil => Table::Coil,
        Writable::Holding => Table::Holding,
    };
    let place = Location { unit: args.unit, table, offset: args.offset };
    readout::finish(place, write(&args, place), args.json)
}

fn write(args: &Args, place: Location) -> Result<Readout, Failure> {
    let (request, mut values) = prepare(args, place)?;
    let reply = args.destination.open()?.ask(place.unit, &request)?;
    values.confirmed = Some(reply.is_some());
    // The last word is the count, which has been checked, or else the value.
    match (reply.and_then(|reply| word(&reply, 3)), word(&request, 3)) {
        (None, _) => tell("sent as a broadcast, which no slave confirms"),
        (Some(taken), Some(sent)) if taken != sent => {
            values.confirmed = Some(false);
            warn(format_args!("the slave answered 0x{taken:04X} to 0x{sent:04X}"));
        }
        _ => {}
    }
    Ok(values)
}

/// One request for all the values: several could leave the write half done.
fn prepare(args: &Args, place: Location) -> Result<(Vec<u8>, Readout), Failure> {
    let count = args.values.len() * args.format.width(place.table)?;
    let (most, items) = match args.table {
        Writable::Coil => (MOST_COILS, "coils"),
        Writable::Holding => (MOST_REGISTERS, "registers"),
    };
    if count > most {
        let message = format!("one write holds {most} {items}, and these are {count}. Split it");
        return Err(Failure::Usage(message));
    }
    place.check_room(count)?;
    let (offset, texts) = (place.offset, args.values.iter());
    if place.table.has_bits() {
        let bits: Result<Vec<bool>, String> = texts.map(|text| values::bit(text)).collect();
        let bits = bits.map_err(Failure::Usage)?;
        let request = match bits[..] {
            [on] if !args.multiple => simple(5, offset, values::coil(on)),
            _ => multiple(15, offset, count as u16, &pack_bits(bits.iter().copied())),
        };
        return Ok((request, Readout::of_bits(place, &bits)));
    }
    let words: Result<Vec<_>, String> = texts.map(|text| args.format.encode(text)).collect();
    let words = words.map_err(Failure::Usage)?.concat();
    let request = match words[..] {
        [word] if !args.multiple => simple(6, offset, word),
        _ => multiple(16, offset, count as u16, &values::bytes(&words)),
    };
    Ok((request, Readout::of_registers(place, args.format, words)))
}
