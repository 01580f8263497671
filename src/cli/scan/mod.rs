//! `rtugate scan`
//!
//! [`SearchOptions`] turns the flags into a [`Search`], whose `run` fills a [`Survey`].

mod bar;
pub mod listen;
mod options;
pub mod probe;
pub mod search;
pub mod survey;

use std::time::Duration;

use super::Failure;
use super::client::{self, Destination, advice, choose_bus, not_open};
use super::output::{print, print_json, tell, warn};
use crate::config::{Bus, show_duration};
use bar::Bar;
pub use options::SearchOptions;
use probe::Prober;
use search::{Progress, Search};
use survey::Survey;

/// An RS-485 line carries 32 unit loads, so it is suspicious if as many units all answer.
const IMPLAUSIBLE: usize = 32;

#[derive(clap::Args)]
#[command(after_help = "Only reads are sent. Example: rtugate scan --device /dev/serial0 --search")]
#[command(group = clap::ArgGroup::new("speeds").args(["search", "bauds", "modes"]).multiple(true)
    .requires("port").conflicts_with("gateway"))]
pub struct Args {
    #[command(flatten)]
    options: SearchOptions,
    /// Send nothing: find the speed of a line that has a master, and print what that polls
    #[arg(long, requires = "port", conflicts_with_all = ["gateway", "units", "table", "offset", "timeout"])]
    listen: bool,
    /// How long to listen at a speed, with --listen or on a listen-only bus
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = client::timeout)]
    duration: Duration,
    /// Print one JSON object instead of [slave] tables
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    destination: client::Args,
}

pub fn run(args: Args) -> Result<(), Failure> {
    args.options.check_units(args.destination.may_be_network())?;
    let config = args.destination.config()?;
    if let Some(config) = &config {
        let bus = choose_bus(config, args.destination.bus.as_deref())?;
        if args.listen || bus.listen_only {
            return overhear(&args, &bus);
        }
    }
    let mut prober = Prober { to: args.destination.open_with(config)?, yields: false };
    let (search, mut survey) = (args.options.search(&prober.to)?, Survey::default());
    let searched = run_with_bar(&search, &mut prober, &mut survey);
    let to = &prober.to;
    let usual = to.bus().map(|client| client.bus.defaults.speed);
    // Where there are other buses, a [slave] table must say which it is on.
    let bus = to.bus().filter(|client| client.config.buses.len() > 1).map(|it| &*it.bus.name);
    // What was found before a failure is still printed.
    if args.json { print_json(&survey) } else { print(survey.tables(usual, bus)) }?;
    searched?;
    match survey.slaves.len() {
        0 => return Err(Failure::Runtime(format!("found no slave: {}", cure(to)))),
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

fn overhear(args: &Args, bus: &Bus) -> Result<(), Failure> {
    if !bus.link.medium().has_line() {
        let message =
            "a tcp:// device has no line to listen to. Name a port or rtu-over-tcp://HOST:PORT";
        return Err(Failure::Usage(message.to_owned()));
    }
    // Listening harms nobody, so it tries the common speeds unless the user has named one.
    let speeds = args.options.speeds(bus, !args.destination.port.has_speed())?;
    let time = show_duration(args.duration);
    tell(format_args!("Listening to {} for {time}. Nothing is sent.", bus.link));
    let verdict = listen::find(bus, &speeds, args.duration);
    let traffic =
        verdict.map_err(|it| not_open(it, "see its status page"))?.traffic(args.duration)?;
    if args.json { print_json(&traffic.json()) } else { print(traffic.table()) }
}

/// Runs a search under a progress bar. Unless it is only for the speed, it tells its plan and each find.
pub fn run_with_bar(
    search: &Search,
    prober: &mut Prober,
    survey: &mut Survey,
) -> Result<(), Failure> {
    if !search.is_for_speed {
        tell(plan(&prober.to, search));
    }
    let bar = Bar::new(search.steps());
    let say = |line: String| {
        bar.clear();
        tell(line);
    };
    search.run(prober, survey, &mut |progress| match progress {
        Progress::Asked(done, speed) => bar.show(done, speed),
        Progress::Skipped(why) => {
            bar.clear();
            warn(why);
        }
        _ if search.is_for_speed => {}
        Progress::Found(it) => say(format!("found    {}: {it}", it.at)),
        Progress::Unclear(it) => say(format!("unclear  {}: {}", it.at, it.reason)),
    })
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
