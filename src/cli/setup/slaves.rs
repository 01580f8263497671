//! Finds the speed and the slaves of a line that has no other master.

use std::sync::Arc;

use super::dialogue::Dialogue;
use super::draft::Draft;
use super::next::Reading;
use super::{Args, advise};
use crate::cli::Failure;
use crate::cli::client::{BusClient, Destination, choose_bus};
use crate::cli::output::{progress_bar, tell};
use crate::cli::scan::probe::{Patience, Prober, Sign};
use crate::cli::scan::search::{Progress, Search};
use crate::cli::scan::survey::{FoundSlave, Survey};
use crate::cli::scan::{self, SearchOptions};
use crate::protocol::request::{Table, simple};
use crate::protocol::timing::Speed;

/// Most lines have a slave among their first addresses, so those are tried at every speed first.
const FIRST: usize = 10;
/// What to read from a slave that refused the search's item.
const LIKELY: [(Table, u16); 5] = [
    (Table::Input, 0),
    (Table::Holding, 1),
    (Table::Input, 1),
    (Table::Discrete, 0),
    (Table::Coil, 0),
];
const RIVAL: &str = "heard another master, so the search has stopped and nothing was written. Run \
                     this again with --set listen_only=true and a --duration of two of its \
                     periods, or disconnect that master";

/// Adds what it finds to `draft`, and returns one reading of each slave.
pub fn find(args: &Args, draft: &mut Draft, dialogue: &Dialogue) -> Result<Vec<Reading>, Failure> {
    let mut to = open(args, draft)?;
    let mut search = args.options.search(&to)?;
    let speed_is_open = !(draft.has_speed() || args.options.names_speeds());
    if speed_is_open && !to.medium().is_network() {
        let mut everywhere: SearchOptions = args.options.clone();
        everywhere.search = true;
        search.speeds = vec![Some(find_speed(&everywhere.search(&to)?, &mut to, dialogue)?)];
    }
    tell(scan::plan(&to, &search));
    let mut survey = Survey::default();
    scan::run_with_bar(&search, &mut to, &mut survey)?;
    let readings =
        survey.units().into_iter().map(|(unit, it)| reading(unit, it, &args.options, &mut to));
    let readings = readings.collect::<Result<Vec<Reading>, Failure>>()?;
    let (Some(first), Destination::Bus(mut client)) = (survey.slaves.first(), to) else {
        return Err(none_found());
    };

    // The tables then name only a speed that differs from the bus's.
    if let Some(speed) = first.at.speed {
        Arc::make_mut(&mut client.bus.defaults).speed = speed;
        draft.set_speed(speed);
    }
    draft.slaves =
        "# Rename the slaves as you like: the status page and the metrics show the names.\n\
                    # Each timeout suits a short read. A slave may take longer to write.\n\n"
            .to_owned()
            + &survey.tables(Some(&client));
    if client.bus.link.medium().has_line() {
        let heard_echo = client.master.heard_echo();
        drop(client);
        if heard_echo && all_answer_with_echo(args, draft, &search, &survey)? {
            tell("The adapter hears what it sends.");
            draft.suggest("echo", true);
        }
    }
    draft.suggest("retry_silence", true);
    Ok(readings)
}

/// An item that the slave has, so that the first reading works.
fn reading(
    unit: u8,
    slave: &FoundSlave,
    asked: &SearchOptions,
    to: &mut Destination,
) -> Result<Reading, Failure> {
    let refused = slave.exception.is_some();
    for (table, offset) in LIKELY.into_iter().filter(|_| refused) {
        let mut prober =
            Prober { to, request: &simple(table as u8, offset, 1), speed: slave.at.speed };
        if let Sign::Present(_, None) = prober.ask(slave.at.address, Patience::Long)? {
            return Ok(Reading { unit, table, offset, refused: false });
        }
    }
    Ok(Reading { unit, table: asked.table, offset: asked.offset, refused })
}

fn open(args: &Args, draft: &Draft) -> Result<Destination, Failure> {
    let config = draft.config()?;
    let mut client = BusClient::on(choose_bus(&config, None)?, config, args.timeout, advise)?;
    client.rival_message = Some(RIVAL);
    Ok(Destination::Bus(client.into()))
}

/// The first of the search's speeds at which a slave answers.
fn find_speed(
    search: &Search,
    to: &mut Destination,
    dialogue: &Dialogue,
) -> Result<Speed, Failure> {
    let quick =
        Search { units: search.units.iter().copied().take(FIRST).collect(), ..search.clone() };
    tell("Looking for the line's speed. --baud and --mode skip this.");
    if let Some(speed) = first_answer(&quick, to)? {
        return Ok(speed);
    }
    if search.units.len() > FIRST {
        let minutes = to.bus().map_or(0, |client| search.duration(client).as_secs().div_ceil(60));
        let question = format!(
            "The first {FIRST} addresses are silent at every speed. Try all, for up to {minutes} min?"
        );
        if dialogue.confirm(&question, true)? {
            return first_answer(search, to)?.ok_or_else(none_found);
        }
    }
    Err(none_found())
}

fn first_answer(search: &Search, to: &mut Destination) -> Result<Option<Speed>, Failure> {
    let (bar, mut survey) = (progress_bar(search.steps()), Survey::default());
    search.run_until(to, &mut survey, |survey| !survey.slaves.is_empty(), &mut |progress| {
        // The search at the right speed tells of each slave.
        if let Progress::Asked(..) | Progress::Skipped(_) = progress {
            scan::show(&bar, progress);
        }
    })?;
    Ok(survey.slaves.first().and_then(|slave| slave.at.speed))
}

/// One slave may repeat its requests, and `echo` would then lose the replies of all the others.
fn all_answer_with_echo(
    args: &Args,
    draft: &Draft,
    search: &Search,
    found: &Survey,
) -> Result<bool, Failure> {
    let mut draft = draft.clone();
    draft.set("echo", true);
    let (mut to, mut again) = (open(args, &draft)?, Survey::default());
    for slave in &found.slaves {
        let one = Search {
            units: vec![slave.at.address],
            speeds: vec![slave.at.speed],
            ..search.clone()
        };
        one.run(&mut to, &mut again, &mut |_| ())?;
    }
    Ok(again.slaves.len() == found.slaves.len())
}

fn none_found() -> Failure {
    let message = "found no slave, and wrote nothing. Check the slaves' power and any PROBLEM above, \
                   and swap A and B. Or try --search, --direction, --table, --units or a longer --timeout";
    Failure::Runtime(message.to_owned())
}
