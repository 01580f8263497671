//! `rtugate setup`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::{Arc, OnceLock};

use crate::harness::*;

const FILE: &str = "rtugate.toml";
const MINE: &str = "# mine\n";
const QUICK: &str = "--baud 9600 --units 2";

/// On the site's line, for the site's file.
fn setup(site: &Site, arguments: &str) -> Command {
    let mut command = anywhere(site, arguments);
    command.args(["--device", "main", "--output", FILE]);
    command
}

fn anywhere(site: &Site, arguments: &str) -> Command {
    let mut command = rtugate();
    command.current_dir(site.path("")).arg("setup").args(arguments.split_whitespace());
    command.args(["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]);
    command
}

fn text(site: &Site, name: &str) -> String {
    fs::read_to_string(site.path(name)).unwrap()
}

fn files(site: &Site) -> usize {
    fs::read_dir(site.path("")).unwrap().count()
}

#[test]
fn it_finds_the_speed_and_the_slaves_by_reading_and_the_gateway_runs_on_its_file() {
    let (site, handle) = (Site::new(), Arc::new(OnceLock::<SimulatedLine>::new()));
    let own = Arc::downgrade(&handle);
    let line = site.plug(move |address, pdu| {
        let port = own.upgrade().and_then(|line| fs::File::open(line.get()?.path()).ok());
        let baud = port.map(|port| rustix::termios::tcgetattr(port).unwrap().output_speed());
        match (baud, address, pdu[0]) {
            (Some(19200), 2, _) | (Some(19200), 3, 4) => healthy(address, pdu),
            (Some(19200), 3, function) => {
                vec![Burst { silence: ms(0), bytes: rtu(3, &[function | 0x80, 2]) }]
            }
            _ => Vec::new(),
        }
    });
    let line = handle.get_or_init(|| line);
    setup(&site, "--yes --units 1-3 --timeout 500ms")
        .finish()
        .exits(0)
        .shows("device_address: 2\n        address: 0\n        input_type: holding\n")
        .shows("device_address: 3\n        address: 0\n        input_type: input\n")
        .shows("job_name: rtugate");
    assert!(line.pdus().iter().all(|pdu| pdu[0] <= 4));
    let written = text(&site, FILE);
    for part in ["baud = 19200\n", "retry_silence = true", "[slave.unit2]", "[slave.unit3]"] {
        assert!(written.contains(part), "{written}");
    }
    assert_eq!((written.matches("baud =").count(), written.matches("timeout =").count()), (1, 2));
    assert!(!written.contains("echo"));
    let gateway = Gateway::start(site.command());
    run(&format!("read --gateway {} --unit 3 input 0", gateway.listeners[0])).exits(0);
}

#[test]
fn an_adapters_echo_is_written_down() {
    let site = Site::new();
    let options = Options { echo: true, ..Options::default() };
    let _line = SimulatedLine::with(options, healthy).plug_into(&site, "main");
    setup(&site, "--yes --baud 9600 --units 1-2 --timeout 1s").finish().exits(0);
    assert!(text(&site, FILE).contains("\necho = true\n"));
}

#[test]
fn an_edited_file_is_replaced_only_by_force_and_no_copy_is_lost() {
    let site = Site::new();
    let line = site.plug(healthy);
    fs::write(site.path(FILE), MINE).unwrap();
    fs::set_permissions(site.path(FILE), Permissions::from_mode(0o600)).unwrap();
    fs::write(site.path("rtugate.toml.old"), "older").unwrap();
    setup(&site, QUICK).finish().exits(2).says("no terminal. Add --yes");
    setup(&site, QUICK).arg("--yes").finish().exits(1).says("--force");
    assert_eq!((text(&site, FILE), line.frames().len()), (MINE.to_owned(), 0));

    setup(&site, QUICK).args(["--yes", "--force"]).finish().exits(0).says("rtugate.toml.old2");
    assert_eq!(
        [text(&site, "rtugate.toml.old"), text(&site, "rtugate.toml.old2")],
        ["older", MINE]
    );
    let mode = |name| site.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(FILE), mode("rtugate.toml.old2"), files(&site)), (0o644, 0o600, 4));
}

#[test]
fn a_failure_leaves_the_old_file_and_nothing_else() {
    let site = Site::new();
    fs::write(site.path(FILE), MINE).unwrap();
    let fails = |more: &str| setup(&site, &format!("--yes --force --units 2 {more}")).finish();
    fails("").exits(1).says("does not exist");
    let _line = site.plug(|_, _| Vec::new());
    fails("--baud fast").exits(2).says("--baud");
    fails("--set ecco=true").exits(2).says("--set ecco");
    fails("--baud 9600").exits(1).says("found no slave");
    anywhere(&site, "--yes --force --device main --output .")
        .finish()
        .exits(1)
        .says("not a regular file");
    assert_eq!((text(&site, FILE), files(&site)), (MINE.to_owned(), 2));
}

#[test]
fn a_port_that_a_gateway_holds_is_left_to_it() {
    let site = Site::new();
    let line = site.plug(healthy);
    let gateway = site.start(PATIENT);
    run(&format!("read --gateway {} holding 0", gateway.listeners[0])).exits(0);
    setup(&site, "--yes --force").finish().exits(1).says("systemctl stop rtugate");
    assert_eq!(line.frames().len(), 1);
}

#[test]
fn a_device_on_the_network_gets_no_speed() {
    let (site, device) = (Site::new(), Remote::tcp(|asked| asked.gets(&hex("03 02 0000"))));
    let arguments =
        format!("--yes --units 1 --output new/{FILE} --device tcp://{}", device.address);
    anywhere(&site, &arguments).finish().exits(0);
    let written = text(&site, "new/rtugate.toml");
    assert!(written.contains("[slave.unit1]") && !written.contains("baud"), "{written}");
}

#[test]
fn on_a_terminal_no_and_ctrl_c_keep_the_file_and_a_typed_yes_replaces_it() {
    let site = Site::new();
    let _line = site.plug(healthy);
    fs::write(site.path(FILE), MINE).unwrap();
    Terminal::start(setup(&site, QUICK)).shows("[y/N] ").types("").exits(Some(1));
    let mut terminal = Terminal::start(setup(&site, "--baud 9600"));
    terminal.shows("[y/N] ").types("y").shows("/247, ").interrupt().exits(None);
    assert_eq!((text(&site, FILE), files(&site)), (MINE.to_owned(), 2));

    let mut terminal = Terminal::start(setup(&site, QUICK));
    terminal.shows("[y/N] ").types("what").shows("Type y or n").shows("[y/N] ").types("Yes");
    terminal.shows("address 2 at 9600 8N1").shows("modbus:").exits(Some(0));
    assert_eq!(text(&site, "rtugate.toml.old"), MINE);
}

#[test]
fn on_an_installed_system_it_offers_the_ports_replaces_the_packages_file_and_starts_the_service() {
    let site = Site::new();
    let line = site.plug(healthy);
    for (name, contents) in [
        ("etc/rtugate/rtugate.toml", include_str!("../../config/rtugate.toml")),
        ("lib/systemd/system/rtugate.service", ""),
        ("run/systemd/system/any", ""),
        ("dev/ttyS0", ""),
        ("dev/ttyUSB0", ""),
        ("bin/systemctl", "#!/bin/sh\necho \"$@\" >> calls\n"),
    ] {
        fs::create_dir_all(site.path(name).parent().unwrap()).unwrap();
        fs::write(site.path(name), contents).unwrap();
    }
    fs::set_permissions(site.path("bin/systemctl"), Permissions::from_mode(0o755)).unwrap();
    let mut command = anywhere(&site, &format!("{QUICK} --root ."));
    command.env("PATH", site.path("bin")).env("RTUGATE_CONFIG", "etc/rtugate/rtugate.toml");

    let mut terminal = Terminal::start(command);
    terminal.shows("1  /dev/ttyUSB0").shows("2  /dev/ttyS0").shows("[1] ").types("3");
    terminal.shows("Type a number").shows("[1] ").types(line.path().to_str().unwrap());
    terminal.shows("Restart the service").shows("[Y/n] ").types("").exits(Some(0));
    assert_eq!(text(&site, "calls"), "enable rtugate\nrestart rtugate\n");
    assert!(text(&site, "etc/rtugate/rtugate.toml").contains("[slave.unit2]"));
    assert_eq!(fs::read_dir(site.path("etc/rtugate")).unwrap().count(), 1);
}

#[test]
fn a_line_with_a_master_at_another_speed_gets_no_byte_and_a_listen_only_bus() {
    let site = Site::new();
    let mut master = Master::plug(&site);
    let _port = master.hold();
    let mut command = anywhere(&site, &format!("--yes --device plc --output {FILE} --duration 2s"));
    let run = master.polls_during(19200, || command.finish()).exits(0).says("has a master");
    run.shows("device_address: 7\n        address: 16\n");
    let written = text(&site, FILE);
    for part in ["baud = 19200\n", "listen_only = true\n", "\ncache = ", "[slave.unit7]"] {
        assert!(written.contains(part), "{written}");
    }
    site.run("check").exits(0);
}

#[test]
fn a_line_with_traffic_that_no_speed_explains_gets_no_byte_and_no_file() {
    let site = Site::new();
    let mut master = Master::plug(&site);
    let _port = master.hold();
    let mut command = anywhere(&site, &format!("--yes --device plc --output {FILE} --baud 9600"));
    master.polls_during(19200, || command.finish()).exits(1).says("no Modbus frames");
    assert_eq!(files(&site), 1);
}

fn assert_a_master_that_appears_ends_the_search(speed: &str) {
    let site = Site::new();
    fs::write(site.path(FILE), MINE).unwrap();
    let foreign = [rtu(7, &read(0x10, 2)), rtu(7, &answer(7, &read(0x10, 2)))];
    let line = site.plug(move |address, pdu| match address {
        3 => foreign.clone().map(|bytes| Burst { silence: ms(10), bytes }).into(),
        _ => healthy(address, pdu),
    });
    let arguments = format!("--yes --force --units 2-4 --timeout 2s {speed}");
    setup(&site, &arguments).finish().exits(1).says("--set listen_only=true");
    assert_eq!((line.frames_to(3).len(), line.frames_to(4).len()), (1, 0));
    assert_eq!((text(&site, FILE), files(&site)), (MINE.to_owned(), 2));
}

#[test]
fn a_master_that_appears_during_the_search_for_slaves_ends_it_and_the_old_file_stays() {
    assert_a_master_that_appears_ends_the_search("--baud 9600");
}

#[test]
fn a_master_that_appears_during_the_search_for_the_speed_ends_it_and_the_old_file_stays() {
    assert_a_master_that_appears_ends_the_search("");
}

#[test]
fn a_rare_master_at_another_speed_gets_no_byte_although_silence_follows() {
    let site = Site::new();
    let mut master = Master::plug(&site);
    let _port = master.hold();
    let arguments = format!("--yes --device plc --output {FILE} {QUICK} --duration 1s");
    let mut terminal = Terminal::start(anywhere(&site, &arguments));
    terminal.shows("Listening for another master.");
    for _ in 0..8 {
        master.say_at(19200, 7, &read(0x10, 2));
        std::thread::sleep(ms(250));
    }
    terminal.shows("The line is not silent").exits(Some(1));
    assert!(!master.hears_within(ms(0)), "something was sent");
    assert_eq!(files(&site), 1);
}
