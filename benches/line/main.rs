//! Measures gateways on a simulated line. `docs/performance.md` gives the method.

mod bare;
mod chart;
mod clients;
mod device;
mod gateway;
mod latency;
#[path = "../../src/sim/line.rs"]
mod line;
mod lossy;
mod overhear;
mod report;
mod scenarios;
mod slaves;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use gateway::Subject;
use report::Report;
use scenarios::SCENARIOS;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Measures this build, and any other gateway, on a simulated RS-485 line
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench line --")]
struct Args {
    /// Run only the scenarios whose names contain one of these
    filters: Vec<String>,
    /// Also measure the gateway that this shell command starts in the foreground. It may use
    /// {device}, {baud}, {remote} (a Modbus TCP device), {port}, {timeout_ms}, {retries}, {pause_ms} (t3.5,
    /// rounded up), or {config} (a file for rtugate). May be repeated
    #[arg(long, value_name = "COMMAND")]
    other: Vec<String>,
    /// Leave this build out
    #[arg(long, requires = "other")]
    only_other: bool,
    /// How long each measurement lasts
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=300))]
    seconds: u64,
    /// Measure this many times, and give the median
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Draw the main figures as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Cargo passes this for `cargo bench`, and not for `cargo test --benches`.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    if !std::env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    match run(&Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(args: &Args) -> Result<()> {
    let wanted = |name: &str| {
        args.filters.is_empty() || args.filters.iter().any(|filter| name.contains(filter))
    };
    let chosen: Vec<_> = SCENARIOS.iter().filter(|scenario| wanted(scenario.name)).collect();
    if chosen.is_empty() {
        let names: Vec<_> = SCENARIOS.iter().map(|scenario| scenario.name).collect();
        return Err(format!("no scenario matches. They are {}", names.join(", ")).into());
    }
    let this = (!args.only_other).then(Subject::this_build);
    let subjects: Vec<_> =
        this.into_iter().chain(args.other.iter().map(|command| Subject::new(command))).collect();

    // 2,000 connections do not fit the usual soft limit.
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files })?;

    let mut report = Report::new(&subjects);
    let mut failures = 0;
    for round in 1..=args.rounds {
        for scenario in &chosen {
            // The gateways take turns, so that they meet the same noise.
            for (column, subject) in subjects.iter().enumerate() {
                if !subject.can_reach(scenario.name == scenarios::NETWORK) {
                    continue;
                }
                eprintln!("round {round}: {}, {}", scenario.name, subject.name);
                match noting_theft(|| (scenario.run)(subject, Duration::from_secs(args.seconds))) {
                    Ok(figures) => report.add(scenario, column, figures),
                    Err(error) => {
                        eprintln!("    failed: {error}");
                        report.fail(scenario, column);
                        // What a rival cannot do is a finding, and no failure of the run.
                        failures += usize::from(column == 0);
                    }
                }
            }
        }
    }

    print!("{}", report.table());
    if let Some(path) = &args.chart {
        std::fs::write(path, chart::draw(&report)?)
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    match failures {
        0 => Ok(()),
        _ => Err(format!("{} failed in {failures} measurements", subjects[0].name).into()),
    }
}

/// Warns when a virtual machine's host took the CPU away during `measure`, which spoils it.
fn noting_theft<T>(measure: impl FnOnce() -> T) -> T {
    let ticks = || -> Option<(f64, f64)> {
        let text = std::fs::read_to_string("/proc/stat").ok()?;
        let ticks: Vec<f64> =
            text.split_whitespace().skip(1).take(8).flat_map(str::parse).collect();
        Some((*ticks.get(7)?, ticks.iter().sum()))
    };
    let (before, result, after) = (ticks(), measure(), ticks());
    let stolen = before.zip(after).map(|(from, to)| 100.0 * (to.0 - from.0) / (to.1 - from.1));
    if let Some(percent) = stolen.filter(|&percent| percent >= 1.0) {
        eprintln!("    disturbed: the host took {percent:.0}% of the CPU time");
    }
    result
}
