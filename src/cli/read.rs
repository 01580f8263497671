//! `rtugate read`

use super::client::readout::{self, Location, Readout};
use super::client::values::{self, Format};
use super::{Failure, client};
use crate::protocol::request::{Table, max_read, simple};
use crate::protocol::{unpack_bits, word};

#[derive(clap::Args)]
#[command(after_help = "Example: rtugate read --unit 4 --type f32 input 0x10 2")]
pub struct Args {
    #[arg(ignore_case = true)]
    table: Table,
    /// The first offset, counted from 0, in decimal or as 0x1000
    #[arg(value_parser = values::offset)]
    offset: u16,
    /// How many values
    #[arg(default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=0x10000))]
    count: u32,
    /// The slave's unit id
    #[arg(short, long, default_value_t = 1, value_parser = values::unit)]
    unit: u8,
    #[command(flatten)]
    format: Format,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    destination: client::Args,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let place = Location { unit: args.unit, table: args.table, offset: args.offset };
    readout::finish(place, read(&args, place), args.json)
}

fn read(args: &Args, place: Location) -> Result<Readout, Failure> {
    let width = args.format.width(place.table)?;
    let total = args.count as usize * width;
    place.check_room(total)?;
    let mut destination = args.destination.open()?;
    // A value that two requests shared could be half old and half new.
    let most = usize::from(max_read(place.table as u8)) / width * width;
    let mut data = Vec::new();
    for done in (0..total).step_by(most) {
        let count = most.min(total - done) as u16;
        let request = simple(place.table as u8, place.offset + done as u16, count);
        data.extend(destination.ask(place.unit, &request)?.iter().flatten().skip(2));
    }
    Ok(if place.table.has_bits() {
        Readout::of_bits(place, &unpack_bits(&data).take(total).collect::<Vec<_>>())
    } else {
        let registers = (0..total).filter_map(|index| word(&data, 2 * index));
        Readout::of_registers(place, args.format, registers.collect())
    })
}
