//! What is released stays. Adding passes, and losing fails.
//!
//! The `.check` and `.txt` files in `tests/released/` hold what commit b82cea3 gives. Sites depend on
//! every line of them, so a failure here is mended in the code.

mod facts;
mod running;

use std::fs;
use std::process::Command;

use crate::harness::*;
use facts::{Facts, assert_kept};

fn released(file: &str) -> String {
    fs::read_to_string(format!("{}/tests/released/{file}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// A folder with the certificate that the configurations name.
fn site() -> Site {
    let site = Site::new();
    certificates::install_own(
        &site,
        certificates::holder(&certificates::self_signed("gateway", None, 2090)),
    );
    site
}

/// Demands the exit code, and returns standard output.
#[track_caller]
fn output(site: &Site, command: &mut Command, code: i32) -> String {
    command.current_dir(site.path("")).finish().exits(code).out
}

#[track_caller]
fn run(site: &Site, arguments: &str, code: i32) -> String {
    output(site, rtugate().args(arguments.split(' ')), code)
}

#[track_caller]
fn assert_means(name: &str, printed: &str) {
    assert_kept(&facts::settings(&released(&format!("{name}.check"))), &facts::settings(printed));
}

#[test]
fn configuration_files_keep_their_meaning() {
    let site = site();
    for name in ["defaults", "lines", "access"] {
        fs::write(site.path("site.toml"), released(&format!("{name}.toml"))).unwrap();
        assert_means(name, &run(&site, "check -c site.toml", 0));
        assert_means(
            name,
            &output(&site, rtugate().arg("check").env("RTUGATE_CONFIG", "site.toml"), 0),
        );
    }
}

#[test]
fn variables_and_set_keep_their_meaning() {
    let (site, text) = (site(), released("variables.env"));
    let variables = text.lines().map(|line| line.split_once('=').unwrap());
    assert_means("variables", &output(&site, rtugate().arg("check").envs(variables.clone()), 0));

    let flags = variables.map(|(name, value)| {
        format!("--set={}={value}", name["RTUGATE_".len()..].to_lowercase().replace("__", "."))
    });
    assert_means("variables", &output(&site, rtugate().arg("check").args(flags), 0));
}

#[test]
fn flags_override_variables_which_override_the_file() {
    let site = site();
    fs::write(site.path("site.toml"), released("defaults.toml")).unwrap();
    let flags = "check --config site.toml --device /dev/ttyS1 --baud 4800 --mode 8E1 --direction rts \
                 --timeout 2s --listen 127.0.0.1:1502 --http off --log-level error --log-format json";
    let variables = [("RTUGATE_BAUD", "1200"), ("RTUGATE_SLAVE__METER__UNIT", "9")];
    assert_means("flags", &output(&site, rtugate().args(flags.split(' ')).envs(variables), 0));
}

#[test]
fn the_log_keeps_its_keywords() {
    let site = Site::new();
    let levels = ["error", "warn", "info", "debug", "trace"].map(|word| ("level", word));
    for (key, word) in levels.into_iter().chain([("format", "text"), ("format", "json")]) {
        let printed = run(&site, &format!("check --device /dev/null --log-{key} {word}"), 0);
        assert_kept(
            &Facts::from([format!("[log] {key} = \"{word}\"")]),
            &facts::settings(&printed),
        );
    }
}

#[test]
fn commands_keep_their_flags() {
    let (site, wanted) = (Site::new(), facts::lines(&released("commands.txt")));
    let commands: Facts =
        wanted.iter().map(|fact| fact.split(' ').next().unwrap().into()).collect();
    let flags = |command: &String| facts::flags(command, &run(&site, &format!("{command} -h"), 0));
    assert_kept(&wanted, &commands.iter().flat_map(flags).collect());
}

#[test]
fn exit_codes_stay() {
    let site = Site::new();
    fs::write(site.path("mbusd.conf"), "device = /dev/ttyS0\n").unwrap();
    fs::write(site.path("bad.toml"), "[bus.main]\nbuad = 9600\n").unwrap();
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let second =
        format!("run --device ./absent --http off --listen {}", taken.local_addr().unwrap());
    for (arguments, code) in [
        ("--version", 0),
        ("-V", 0),
        ("--help", 0),
        ("help run", 0),
        ("completions bash", 0),
        ("man .", 0),
        ("import-mbusd mbusd.conf", 0),
        (&second, 1),
        ("doctor --device ./absent", 1),
        ("read --device ./absent holding 0", 1),
        ("write --device ./absent -u 1 holding 0 1", 1),
        ("scan --device ./absent", 1),
        ("no-such-command", 2),
        ("run --no-such-flag", 2),
        ("run -c bad.toml", 2),
        ("check -c bad.toml", 2),
        ("check -c absent.toml", 2),
        ("write --device ./absent -u 1 holding 0 65536", 2),
    ] {
        run(&site, arguments, code);
    }
    for signal in [rustix::process::Signal::TERM, rustix::process::Signal::INT] {
        let mut gateway = site.start("");
        gateway.signal(signal);
        assert_eq!(gateway.await_exit().code(), Some(0));
    }
}
