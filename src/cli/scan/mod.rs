//! `rtugate scan`
//!
//! [`Args::open`] turns the flags into a [`Search`], whose `run` fills a [`Survey`]. Only this file prints.

mod probe;
pub mod search;
pub mod survey;

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use super::Failure;
use super::client::{self, Destination, advice, values};
use super::output::{print, print_json, tell, warn};
use crate::config::{Bus, Medium, Ranges, show_duration};
use crate::protocol::Framing;
use crate::protocol::request::{Table, simple};
use crate::protocol::timing::{Mode, Parity, Speed};
use search::{Progress, Search};
use survey::Survey;

/// An RS-485 line carries 32 unit loads, so it is suspicious if as many units all answer.
const IMPLAUSIBLE: usize = 32;
/// The most common first.
const COMMON_BAUDS: [u32; 8] = [9600, 19200, 38400, 115_200, 57600, 4800, 2400, 1200];

#[derive(clap::Args)]
#[command(after_help = "Only reads are sent. Example: rtugate scan --device /dev/serial0 --search")]
pub struct Args {
    /// The units or addresses to ask, such as 1-10,100
    #[arg(short, long, alias = "unit", value_name = "RANGES", default_value = "1-247", value_parser = values::units)]
    units: Ranges,
    /// On a port, try the common baud rates, each with no, even and odd parity
    #[arg(long, requires = "port", conflicts_with = "gateway")]
    search: bool,
    /// On a port, try these baud rates, such as 9600,14400
    #[arg(long, value_name = "RATES", value_delimiter = ',', requires = "port")]
    #[arg(conflicts_with = "gateway", value_parser = clap::value_parser!(u32).range(50..=12_000_000))]
    bauds: Vec<u32>,
    /// On a port, try these modes, such as 8N1,8E1
    #[arg(long, value_delimiter = ',', requires = "port", conflicts_with = "gateway")]
    modes: Vec<Mode>,
    /// The table to read, for slaves that ignore what they do not have
    #[arg(long, default_value = "holding", ignore_case = true)]
    table: Table,
    /// The offset to read
    #[arg(long, default_value_t = 0, value_parser = values::offset)]
    offset: u16,
    /// Print one JSON object instead of [slave] tables
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    destination: client::Args,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let (mut to, search) = args.open()?;
    tell(plan(&to, &search));
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len}, {eta} left  {msg}");
    let bar = ProgressBar::new(search.steps() as u64)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let mut survey = Survey::default();
    let searched = search.run(&mut to, &mut survey, &mut |progress| show(&bar, progress));
    bar.finish_and_clear();
    // What was found before a failure is still printed.
    if args.json { print_json(&survey) } else { print(survey.tables(to.bus())) }?;
    searched?;
    match survey.slaves.len() {
        0 => return Err(Failure::Runtime(format!("found no slave: {}", cure(&to)))),
        found
            if found == search.units.len() && found >= IMPLAUSIBLE && to.medium().is_network() =>
        {
            warn("every unit answered. Unit ids may be ignored, or a gateway may refuse the read");
        }
        found => tell(format_args!(
            "Found {found}. The timeouts suit short reads: a slave may take longer to write."
        )),
    }
    Ok(())
}

/// What is about to happen, and for how long.
fn plan(to: &Destination, search: &Search) -> String {
    let count = search.units.len();
    match to {
        Destination::Gateway(gateway) => format!(
            "Asking {count} units through {}. Each absent one takes the gateway's timeout.",
            gateway.name
        ),
        Destination::Bus(client) => {
            let speeds = match search.speeds[..] {
                [None] => String::new(),
                [Some(only)] => format!(" at {only}"),
                _ => format!(" at {} speeds", search.speeds.len()),
            };
            let time = show_duration(Duration::from_secs(search.duration(client).as_secs() + 1));
            format!("Asking {count} addresses on {}{speeds}, in about {time}.", client.bus.link)
        }
    }
}

fn show(bar: &ProgressBar, progress: Progress) {
    match progress {
        Progress::Asked(done, speed) => {
            bar.set_position(done as u64);
            bar.set_message(speed.map(|speed| speed.to_string()).unwrap_or_default());
        }
        Progress::Found(it) => bar.suspend(|| tell(format_args!("found    {}: {it}", it.at))),
        Progress::Unclear(it) => {
            bar.suspend(|| tell(format_args!("unclear  {}: {}", it.at, it.reason)));
        }
        Progress::Skipped(why) => bar.suspend(|| warn(why)),
    }
}

/// What to try when no slave was found.
fn cure(to: &Destination) -> String {
    match to.bus() {
        None => "see the gateway's status page, or stop it and scan its port with --search".into(),
        Some(client) if to.medium().is_network() => advice::silence_cure(client),
        Some(_) => "try --search for other speeds, a longer --timeout, and swapping A and B. \
                    `rtugate doctor` checks the port"
            .into(),
    }
}

impl Args {
    /// Opens the port or connection, and works out what to ask there.
    pub fn open(&self) -> Result<(Destination, Search), Failure> {
        self.check_units(self.destination.may_be_network())?;
        let to = self.destination.open()?;
        self.check_units(to.medium() == Medium::Tcp)?;
        let speeds = match to.bus() {
            Some(client) if !to.medium().is_network() => self.speeds(&client.bus)?,
            _ if self.search || !self.bauds.is_empty() || !self.modes.is_empty() => {
                let message = "only the device itself can change the speed of a line behind it. \
                               Leave out --search, --bauds and --modes";
                return Err(Failure::Usage(message.to_owned()));
            }
            _ => vec![None],
        };
        let units = (0..=255).filter(|&unit| self.units.contains(unit.into())).collect();
        Ok((to, Search { units, request: simple(self.table as u8, self.offset, 1), speeds }))
    }

    fn check_units(&self, zero_is_a_unit: bool) -> Result<(), Failure> {
        if self.units.contains(0) && !zero_is_a_unit {
            let message =
                "unit 0 is the broadcast, except on a tcp:// device. Write --units within 1-255";
            return Err(Failure::Usage(message.to_owned()));
        }
        Ok(())
    }

    /// The bus's own speed comes first, where it is among them.
    fn speeds(&self, bus: &Bus) -> Result<Vec<Option<Speed>>, Failure> {
        let own = bus.defaults.speed;
        let parities = [Parity::None, Parity::Even, Parity::Odd];
        let common_modes = parities.map(|parity| Mode { parity, stop_bits: 1, ..own.mode });
        let bauds = choices(&self.bauds, own.baud, self.search.then_some(&COMMON_BAUDS));
        let modes = choices(&self.modes, own.mode, self.search.then_some(&common_modes));
        if bus.framing == Framing::Rtu && modes.iter().any(|mode| mode.data_bits != 8) {
            let message = "RTU needs 8 data bits. Change --modes, or add --set framing=ascii";
            return Err(Failure::Usage(message.to_owned()));
        }
        let with_bauds = |&mode| bauds.iter().map(move |&baud| Some(Speed { baud, mode }));
        Ok(modes.iter().flat_map(with_bauds).collect())
    }
}

/// What was `given`, or else the bus's `own` value and then the `common` ones.
fn choices<T: Copy + PartialEq, const N: usize>(
    given: &[T],
    own: T,
    common: Option<&[T; N]>,
) -> Vec<T> {
    let others = common.into_iter().flatten().copied().filter(|value| *value != own);
    if given.is_empty() { [own].into_iter().chain(others).collect() } else { given.to_vec() }
}
