//! `rtugate scan`

mod probe;
mod report;
mod sweep;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::client::report::print_json;
use super::client::request::{Request, Table};
use super::client::{self, Target, values};
use super::{Failure, print, tell};
use crate::config::Ranges;
use crate::protocol::Framing;
use crate::protocol::timing::{Mode, Parity, Speed};
use probe::{OnLine, ThroughGateway};
use report::Report;
use sweep::{Progress, Sighting, sweep};

/// The most common first.
const COMMON_BAUDS: [u32; 8] = [9600, 19200, 38400, 115_200, 57600, 4800, 2400, 1200];

#[derive(clap::Args)]
#[command(after_help = "Only reads are sent. Example: rtugate scan --device /dev/serial0 --search")]
pub struct Args {
    /// The units or addresses to ask, such as 1-10,100
    #[arg(short, long, alias = "unit", value_name = "RANGES", default_value = "1-247", value_parser = values::units::<0>)]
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
    target: client::Args,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let units: Vec<u8> = (0..=255).filter(|&unit| args.units.contains(unit.into())).collect();
    let request = Request::Read(args.offset, 1, args.table);
    args.check_units(args.target.may_be_network())?;
    let mut report = Report::default();
    // What was found before a failure is still printed.
    let swept = match args.target.open()? {
        Target::Gateway(gateway) => {
            tell(format_args!(
                "Asking {} units through {}. Each absent one takes the gateway's timeout.",
                units.len(),
                gateway.name
            ));
            let mut probe = ThroughGateway { gateway: *gateway, request };
            sweep(&mut probe, &units, &mut Watcher::new(&mut report, units.len()))
        }
        Target::Line(line) if line.bus.link.medium().is_network() => {
            args.check_units(!line.bus.link.medium().has_line())?;
            if args.search || !args.bauds.is_empty() || !args.modes.is_empty() {
                let message = "only the device itself can change the speed of a line behind it. \
                               Leave out --search, --bauds and --modes";
                return Err(Failure::Usage(message.to_owned()));
            }
            let mut probe = OnLine::new(*line, request, args.target.timeout);
            tell(probe.plan(units.len(), &[probe.speed]));
            report.bus = probe.line.has_siblings.then(|| probe.line.bus.name.clone());
            report.is_network = true;
            let swept = sweep(&mut probe, &units, &mut Watcher::new(&mut report, units.len()));
            report.advice = probe.line.advice();
            swept
        }
        Target::Line(line) => {
            args.check_units(false)?;
            let speeds = args.speeds(line.bus.defaults.speed);
            if line.bus.framing == Framing::Rtu && speeds.iter().any(|s| s.mode.data_bits != 8) {
                let message = "RTU needs 8 data bits. Change --modes, or add --set framing=ascii";
                return Err(Failure::Usage(message.to_owned()));
            }
            let mut probe = OnLine::new(*line, request, args.target.timeout);
            tell(probe.plan(units.len(), &speeds));
            report.bus = probe.line.has_siblings.then(|| probe.line.bus.name.clone());
            report.bus_speed = Some(probe.line.bus.defaults.speed);
            search(&mut probe, &speeds, &units, &mut report)
        }
    };
    if args.json { print_json(&report) } else { print(report.tables()) }?;
    swept?;
    report.verdict(units.len()).map(tell).map_err(Failure::Runtime)
}

fn search(
    probe: &mut OnLine,
    speeds: &[Speed],
    addresses: &[u8],
    report: &mut Report,
) -> Result<(), Failure> {
    let mut watcher = Watcher::new(report, addresses.len() * speeds.len());
    let mut skipped = 0;
    for &speed in speeds {
        // Many slaves overlook a wrong parity, and would be found twice.
        let known = |address| watcher.report.has(address, speed.baud);
        let left: Vec<u8> = addresses.iter().copied().filter(|&address| !known(address)).collect();
        let end = watcher.bar.position() + addresses.len() as u64;
        (probe.speed, watcher.speed) = (speed, Some(speed));
        watcher.bar.set_message(speed.to_string());
        match sweep(probe, &left, &mut watcher) {
            Err(Failure::Runtime(why)) if skipped + 1 < speeds.len() => {
                skipped += 1;
                watcher.bar.suspend(|| tell(format_args!("warning: {why}")));
            }
            other => other?,
        }
        watcher.bar.set_position(end);
    }
    Ok(())
}

impl Args {
    fn check_units(&self, zero_is_a_unit: bool) -> Result<(), Failure> {
        if self.units.contains(0) && !zero_is_a_unit {
            let message =
                "unit 0 is the broadcast, except on a tcp:// device. Write --units within 1-255";
            return Err(Failure::Usage(message.to_owned()));
        }
        Ok(())
    }

    /// The bus's own speed comes first, where it is among them.
    fn speeds(&self, own: Speed) -> Vec<Speed> {
        let parities = [Parity::None, Parity::Even, Parity::Odd];
        let common_modes = parities.map(|parity| Mode { parity, stop_bits: 1, ..own.mode });
        let bauds = choices(&self.bauds, own.baud, self.search.then_some(&COMMON_BAUDS));
        let modes = choices(&self.modes, own.mode, self.search.then_some(&common_modes));
        modes.iter().flat_map(|&mode| bauds.iter().map(move |&baud| Speed { baud, mode })).collect()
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

/// Shows a sweep's progress on standard error, and collects what it finds.
struct Watcher<'a> {
    bar: ProgressBar,
    speed: Option<Speed>,
    report: &'a mut Report,
}

impl<'a> Watcher<'a> {
    fn new(report: &'a mut Report, steps: usize) -> Self {
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len}, {eta} left  {msg}");
        let bar = ProgressBar::new(steps as u64)
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
            .with_finish(ProgressFinish::AndClear);
        Self { bar, speed: None, report }
    }
}

impl Progress for Watcher<'_> {
    fn step(&mut self) {
        self.bar.inc(1);
    }

    fn sighted(&mut self, address: u8, sighting: Sighting) {
        let line = self.report.add(address, self.speed, sighting);
        self.bar.suspend(|| tell(line));
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::config::{self, Override};
    use crate::sim;

    #[test]
    fn the_five_demo_devices_are_found_on_their_port() {
        let simulated = sim::plug(false).unwrap();
        let device = Override::new("test", "device", simulated.path().to_str().unwrap());
        let config = config::parse("", Path::new(""), &[device]).unwrap();
        let line = client::Line::open(config, None, None).unwrap();
        let mut probe = OnLine::new(line, Request::Read(0, 1, Table::Holding), None);
        let (speeds, mut report) = ([probe.speed], Report::default());
        search(&mut probe, &speeds, &[1, 2, 3, 4, 5, 6, 7], &mut report).unwrap();
        let found: Vec<u8> = (1..=7).filter(|&address| report.has(address, 9600)).collect();
        assert_eq!(found, [1, 2, 3, 4, 5]);
        assert!(probe.duration(247, &speeds).as_secs() < 28);
    }
}
