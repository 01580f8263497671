//! Finds the speed and the slaves of a line that has no other master.

use super::dialogue::Dialogue;
use super::draft::Draft;
use super::next::Reading;
use super::{Args, STOP_FIRST};
use crate::cli::Failure;
use crate::cli::client::{BusClient, Destination};
use crate::cli::output::tell;
use crate::cli::scan::probe::{Patience, Prober, Sign};
use crate::cli::scan::run_with_bar;
use crate::cli::scan::search::Search;
use crate::cli::scan::survey::{FoundSlave, Survey};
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

/// Adds what it finds to `draft`, and returns one reading of each slave.
pub fn find(args: &Args, draft: &mut Draft, dialogue: &Dialogue) -> Result<Vec<Reading>, Failure> {
    let mut prober = open(args, draft)?;
    let mut search = args.options.search(&prober.to)?;
    let speed_is_open = !(args.port.has_speed() || args.options.names_speeds());
    if let Some(client) =
        prober.to.bus().filter(|it| speed_is_open && it.bus.link.serial().is_some())
    {
        let speeds = args.options.speeds(&client.bus, true)?;
        let everywhere = Search { speeds, is_for_speed: true, ..search.clone() };
        search.speeds = vec![find_speed(&everywhere, &mut prober, dialogue)?];
    }
    let mut survey = Survey::default();
    run_with_bar(&search, &mut prober, &mut survey)?;
    let speed = survey.slaves.first().ok_or_else(none_found)?.at.speed;
    let readings =
        survey.units().into_iter().map(|(unit, it)| reading(unit, it, args, &mut prober));
    let readings = readings.collect::<Result<Vec<Reading>, Failure>>()?;

    draft.set_speed(speed);
    draft.slaves = format!(
        "# Rename the slaves as you like: the status page and the metrics show the names.\n\
         # Each timeout suits a short read. A slave may take longer to write.\n\n{}",
        survey.tables(speed, None)
    );
    let heard_echo =
        prober.to.medium().has_line() && prober.to.bus().is_some_and(|it| it.master.heard_echo());
    // The link must be free, to be opened again with `echo`.
    drop(prober);
    if heard_echo && all_answer_with_echo(args, draft.clone(), search, &survey)? {
        tell("The adapter hears what it sends.");
        draft.suggest("echo", true);
    }
    draft.suggest("retry_silence", true);
    Ok(readings)
}

/// An item that the slave has, so that the first reading works.
fn reading(
    unit: u8,
    slave: &FoundSlave,
    args: &Args,
    prober: &mut Prober,
) -> Result<Reading, Failure> {
    let refused = slave.exception.is_some();
    for (table, offset) in LIKELY.into_iter().filter(|_| refused) {
        let request = simple(table as u8, offset, 1);
        if let Sign::Present(_, None) = prober.ask(slave.at, &request, Patience::Long)? {
            return Ok(Reading { unit, table, offset, refused: false });
        }
    }
    Ok(Reading { unit, table: args.options.table, offset: args.options.offset, refused })
}

fn open(args: &Args, draft: &Draft) -> Result<Prober, Failure> {
    let client = BusClient::open(draft.config()?, None, args.timeout, STOP_FIRST)?;
    Ok(Prober { to: Destination::Bus(client.into()), yields: true })
}

/// The first of the search's speeds at which a slave answers.
fn find_speed(
    search: &Search,
    prober: &mut Prober,
    dialogue: &Dialogue,
) -> Result<Option<Speed>, Failure> {
    tell("Looking for the line's speed. --baud and --mode skip this.");
    let units = search.units.iter().copied().take(FIRST).collect();
    let mut survey = Survey::default();
    run_with_bar(&Search { units, ..search.clone() }, prober, &mut survey)?;
    if survey.slaves.is_empty() && search.units.len() > FIRST {
        let minutes = prober.to.bus().map_or(0, |it| search.duration(it).as_secs().div_ceil(60));
        let question = format!(
            "The first {FIRST} addresses are silent at every speed. Try all, for up to {minutes} min?"
        );
        if dialogue.confirm(&question, true)? {
            run_with_bar(search, prober, &mut survey)?;
        }
    }
    Ok(survey.slaves.first().ok_or_else(none_found)?.at.speed)
}

/// One slave may repeat its requests, and `echo` would then lose the replies of all the others.
fn all_answer_with_echo(
    args: &Args,
    mut draft: Draft,
    mut search: Search,
    found: &Survey,
) -> Result<bool, Failure> {
    draft.set("echo", true);
    let (mut prober, mut again) = (open(args, &draft)?, Survey::default());
    for slave in &found.slaves {
        (search.units, search.speeds) = (vec![slave.at.address], vec![slave.at.speed]);
        search.run(&mut prober, &mut again, &mut |_| ())?;
    }
    Ok(again.slaves.len() == found.slaves.len())
}

fn none_found() -> Failure {
    let message = "found no slave, and wrote nothing. Check the slaves' power and any PROBLEM above, \
                   and swap A and B. Or try --search, --direction, --table, --units or a longer --timeout";
    Failure::Runtime(message.to_owned())
}
