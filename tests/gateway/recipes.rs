//! Each configuration of docs/recipes.md does what its recipe says, on simulated devices.

use std::sync::{Arc, Mutex};
use std::thread::{scope, sleep};
use std::time::Instant;

use crate::harness::*;

const PAGE: &str = include_str!("../../docs/recipes.md");
const UART: &str = "/dev/serial0";
const USB: &str = "/dev/ttyUSB0";
const INVERTER: &str = "tcp://192.168.1.20:502";
const LOOPBACK: &str = "127.0.0.1:0";

/// Each recipe's heading and text.
fn recipes() -> impl Iterator<Item = (&'static str, &'static str)> {
    let sections = PAGE.split("\n## ").skip(1).map(|section| section.split_once('\n').unwrap());
    sections.filter(|(heading, _)| *heading != "Words")
}

/// The one block in `language` under `heading`.
fn block(heading: &str, language: &str) -> &'static str {
    let (_, text) = recipes().find(|(its, _)| *its == heading).expect("there is no such recipe");
    let blocks: Vec<_> = text.split(&format!("```{language}\n")).skip(1).collect();
    assert_eq!(blocks.len(), 1, "{heading}");
    blocks[0].split_once("```").unwrap().0
}

/// Runs a recipe with only its devices and sockets replaced. The site's line `main` stands for the
/// UART, its `plc` for the USB adapter, and `remote` for the device on the network.
fn start(heading: &str, site: &Site, remote: Option<(&str, &Remote)>) -> Gateway {
    start_with(heading, site, remote, &[])
}

/// The `times` replace those that are too short for a busy machine.
fn start_with(
    heading: &str,
    site: &Site,
    remote: Option<(&str, &Remote)>,
    times: &[&str],
) -> Gateway {
    let swap = |line: &str| {
        let replacement = match line.split('"').collect::<Vec<_>>()[..] {
            ["device = ", UART, _] => site.path("main").display().to_string(),
            ["device = ", USB, _] => site.path("plc").display().to_string(),
            ["device = ", url, _] => remote.filter(|(its, _)| *its == url).expect(url).1.url(),
            ["address = ", _, _] => LOOPBACK.to_owned(),
            _ => return format!("{line}\n"),
        };
        format!("{}\"{replacement}\"\n", line.split_once('"').unwrap().0)
    };
    let file = site.path("rtugate.toml");
    std::fs::write(&file, block(heading, "toml").lines().map(swap).collect::<String>()).unwrap();

    // A default, or a key in another spelling, must not lead out of the simulation.
    let settings = site.run(&format!("check --http {LOOPBACK}")).exits(0).omits("warning").out;
    let folder = site.path("").display().to_string();
    for line in settings.lines() {
        let leads_somewhere = line.starts_with("device = ") || line.starts_with("address = \"");
        assert!(
            !leads_somewhere || line.contains("127.0.0.1:") || line.contains(&folder),
            "{line}"
        );
    }

    let mut command = site.command();
    command.args(["--http", LOOPBACK]).args(times.iter().flat_map(|time| ["--set", time]));
    Gateway::start(command)
}

#[test]
fn every_recipe_has_a_test() {
    assert_eq!(recipes().count(), PAGE.matches("```toml").count());
    for (heading, _) in recipes() {
        let name = heading.to_lowercase().replace(' ', "_");
        let (_, test) = include_str!("recipes.rs")
            .split_once(&format!("#[test]\nfn {name}() {{"))
            .unwrap_or_else(|| panic!("the recipe needs a test named {name}"));
        assert!(test.split_once("\n}").unwrap().0.contains(&format!("{heading:?}")), "{name}");
    }
}

#[test]
fn share_one_inverter_between_two_programs() {
    let inverter = Remote::tcp(|asked| if asked.age < ms(1000) { vec![] } else { prompt(asked) });
    let site = Site::new();
    let heading = "Share one inverter between two programs";
    let gateway = start(heading, &site, Some((INVERTER, &inverter)));
    let mut programs = [gateway.client(), gateway.client()];
    scope(|scope| {
        for (first, program) in [0, 100].into_iter().zip(&mut programs) {
            scope.spawn(move || {
                for offset in first..first + 10 {
                    program.expect(1, &read(offset, 2));
                    program.expect(0, &write(offset, 7));
                }
            });
        }
    });
    assert_eq!((inverter.connections(), inverter.asked().len()), (1, 40));

    inverter.unplug();
    gateway.await_metric(UP, &[], 0.0);
    for program in &mut programs {
        assert_eq!(program.ask(1, &read(0, 1)), [0x83, 0x0A]);
    }
}

#[test]
fn reach_a_line_through_a_converter() {
    let site = Site::new();
    let (house, barn) = (site.plug(healthy), Remote::converter(prompt));
    let converter = Some(("rtu-over-tcp://192.168.1.30:4196", &barn));
    let gateway = start("Reach a line through a converter", &site, converter);
    let mut client = gateway.client();
    client.expect(1, &read(5, 1));
    assert_eq!(client.ask(11, &read(6, 1)), answer(1, &read(6, 1)));
    assert_eq!(house.frames_to(1), [rtu(1, &read(5, 1))]);
    let in_barn: Vec<_> = barn.asked().into_iter().map(|asked| (asked.unit, asked.pdu)).collect();
    assert_eq!(in_barn, [(1, read(6, 1))]);
}

#[test]
fn put_a_second_master_on_a_slave() {
    let site = Site::new();
    let (meter, mut logger) = (site.plug(healthy), Master::plug(&site));
    let times = ["bus.meter.timeout=15s", "listener.logger.reply_within=15s"];
    let gateway = start_with("Put a second master on a slave", &site, None, &times);
    gateway.await_metric("rtugate_listener_up", &["logger"], 1.0);
    let mut client = gateway.client();
    logger.expect(1, &read(0, 2));
    client.expect(1, &read(2, 2));
    logger.expect(1, &write(0, 1));
    assert_eq!(client.ask(1, &write(0, 2)), [0x86, 1]);
    logger.say(2, &read(0, 1));
    assert!(!logger.hears_within(ms(300)));
    assert_eq!(meter.frames(), [read(0, 2), read(2, 2), write(0, 1)].map(|pdu| rtu(1, &pdu)));
}

#[test]
fn read_a_meter_from_home_assistant() {
    let (site, heading) = (Site::new(), "Read a meter from Home Assistant");
    let meter = site.plug(healthy);
    let gateway = start(heading, &site, None);
    let values = |key: &'static str| {
        let lines = block(heading, "yaml").lines();
        lines.filter_map(move |line| line.trim().strip_prefix(key)?.split_whitespace().next())
    };
    assert!(values("input_type:").eq(["input"; 2]) && values("data_type:").eq(["float32"; 2]));
    let mut hub = gateway.client();
    let mut sweep = || {
        let before = meter.heard().len();
        for (unit, offset) in values("device_address:").zip(values("address:")) {
            hub.expect(unit.parse().unwrap(), &[4, 0, offset.parse().unwrap(), 0, 2]);
        }
        meter.frames_to(1).split_off(before)
    };
    assert_eq!(sweep().len(), 2);
    sleep(ms(2100));
    assert_eq!(sweep(), [rtu(1, &hex("04 0000 0004"))]);
}

/// The PLC's recipe, on an inverter that answers only while the gate is not locked.
/// `src/bus/tests/ahead.rs` runs it with its own times.
fn start_plc(
    heading: &str,
    site: &Site,
    times: &[&str],
) -> (Arc<Mutex<()>>, Remote, Master, Gateway) {
    let gate = Arc::new(Mutex::new(()));
    let inverter = Remote::tcp({
        let gate = gate.clone();
        move |asked| {
            drop(gate.lock());
            prompt(asked)
        }
    });
    let plc = Master::plug(site);
    let times = [&["bus.inverter.timeout=1m"], times].concat();
    let gateway = start_with(heading, site, Some((INVERTER, &inverter)), &times);
    gateway.await_metric("rtugate_listener_up", &["plc"], 1.0);
    gateway.await_metric(UP, &[], 1.0);
    (gate, inverter, plc, gateway)
}

#[test]
fn serve_a_plc_that_cannot_wait() {
    let (site, request) = (Site::new(), read(0, 3));
    // Half of `cache`, since a read that outlasts `cache` is never refreshed.
    let times = ["listener.plc.reply_within=1500ms"];
    let (gate, inverter, mut plc, gateway) =
        start_plc("Serve a PLC that cannot wait", &site, &times);
    let closed = gate.lock();
    plc.say(1, &request);
    gateway.await_metric(REJECTIONS, &["plc", "late"], 1.0);
    drop(closed);
    assert!(!plc.hears_within(ms(1600)));

    // That read is now older than `cache`, so only a refresh in the background can have the values.
    let count = inverter.asked().len() + 1;
    let size = (count * mbap(0, 1, &answer(1, &request)).len()) as f64;
    eventually("a refresh is answered", || {
        gateway.metric("rtugate_bus_bytes_total", &["received"]) >= size
    });
    let _closed = gate.lock();
    plc.expect(1, &request);
}

#[test]
fn the_plc_that_cannot_wait_goes_before_the_network() {
    let site = Site::new();
    // With so long a `cache`, no refresh comes between.
    let times = ["listener.plc.reply_within=15s", "bus.inverter.cache=1h"];
    let (gate, inverter, mut plc, gateway) =
        start_plc("Serve a PLC that cannot wait", &site, &times);
    let place = |pdu: &[u8]| inverter.asked().iter().position(|asked| asked.pdu == pdu);
    // While one client's read is held up, another's and then the PLC's arrive. The PLC must pass twice,
    // since any request near its deadline may pass once.
    for offsets in [[100, 110, 120], [130, 140, 150]] {
        let [held, passed, urgent] = offsets.map(|offset| read(offset, 1));
        let (mut first, mut second, closed) = (gateway.client(), gateway.client(), gate.lock());
        first.send(1, &held);
        eventually("the inverter is busy", || place(&held).is_some());
        second.send(1, &passed);
        gateway.await_metric("rtugate_queue_length", &[], 1.0);
        plc.say(1, &urgent);
        gateway.await_metric("rtugate_queue_length", &[], 2.0);
        drop(closed);
        plc.hear(1, &answer(1, &urgent));
        assert_eq!([first.receive(), second.receive()], [answer(1, &held), answer(1, &passed)]);
        assert!(place(&urgent).unwrap() < place(&passed).unwrap(), "the PLC had to wait its turn");
    }
}

#[test]
fn make_several_modules_look_like_one_amio() {
    let site = Site::new();
    let doors_are_dead = Arc::new(Mutex::new(false));
    let line = site.plug({
        let doors_are_dead = doors_are_dead.clone();
        move |address, pdu| match address {
            2 if *doors_are_dead.lock().unwrap() => Vec::new(),
            1 if pdu == hex("02 0000 0004") => at_once(rtu(1, &hex("02 01 05"))),
            2 if pdu == hex("02 0000 000C") => at_once(rtu(2, &hex("02 02 BC 0A"))),
            _ => healthy(address, pdu),
        }
    });
    let gateway = start("Make several modules look like one AMIO", &site, None);
    let mut client = gateway.client();
    assert_eq!(client.ask(255, &hex("02 0000 0010")), hex("02 02 C5 AB"));
    client.expect(255, &hex("0F 0000 0008 01 63"));
    assert_eq!(line.frames_to(1)[1..], [rtu(1, &hex("0F 0000 0004 01 03"))]);
    assert_eq!(line.frames_to(2)[1..], [rtu(2, &hex("0F 0000 0004 01 06"))]);

    *doors_are_dead.lock().unwrap() = true;
    assert_eq!(client.ask(255, &hex("02 0000 0010")), [0x82, 0x0B]);
}

#[test]
fn get_along_with_an_odd_device() {
    let (site, gate) = (Site::new(), Arc::new(Mutex::new(())));
    let (mut pump_replied, mut events) = (None::<Instant>, 0);
    let line = site.plug({
        let gate = gate.clone();
        move |address, pdu| match address {
            0x81 => at_once(rtu(0x51, &answer(0x81, pdu))),
            2 if pump_replied.replace(Instant::now()).is_some_and(|at| at.elapsed() < ms(900)) => {
                Vec::new()
            }
            3 => {
                events += 1;
                let mut frame = rtu(3, &[3, 2, 0, events]);
                frame[6] ^= u8::from(events == 3);
                at_once(frame)
            }
            _ => {
                drop(gate.lock());
                healthy(address, pdu)
            }
        }
    });
    let gateway = start("Get along with an odd device", &site, None);
    let (mut client, request) = (gateway.client(), read(0, 1));
    for unit in [0x81, 2, 2] {
        client.expect(unit, &request);
    }

    // Two equal reads wait together behind another slave's, and each gets an event of its own.
    let (closed, mut readers) = (gate.lock(), [gateway.client(), gateway.client()]);
    client.send(9, &request);
    eventually("the line is busy", || line.frames_to(9).len() == 1);
    readers.iter_mut().for_each(|reader| _ = reader.send(3, &request));
    gateway.await_metric("rtugate_queue_length", &[], 2.0);
    drop(closed);
    let mut replies = readers.each_mut().map(Client::receive);
    replies.sort();
    assert_eq!(replies, [[3, 2, 0, 1], [3, 2, 0, 2]]);
    // The third event is damaged on the line. A silent retry would skip it unnoticed.
    assert_eq!(readers[0].ask(3, &request), [0x83, 0x0B]);
    assert_eq!(readers[0].ask(3, &request), [3, 2, 0, 4]);
}

#[test]
fn read_a_meter_whose_values_have_gaps() {
    let site = Site::new();
    let line = site.plug(healthy);
    let gateway = start("Read a meter whose values have gaps", &site, None);
    let mut client = gateway.client();
    eventually("one request spans the gaps", || {
        [0, 6, 18].into_iter().for_each(|offset| _ = client.expect(1, &read(offset, 2)));
        line.pdus().contains(&read(0, 20))
    });
}

#[test]
fn tell_a_plc_which_slaves_are_there() {
    let site = Site::new();
    let line = site.plug(healthy);
    let gateway = start("Tell a PLC which slaves are there", &site, None);
    let (mut plc, status) = (gateway.client(), hex("02 0001 0002"));
    assert_eq!(plc.ask(250, &status), [2, 1, 0]);
    plc.expect(1, &write(3, 4));
    assert_eq!(plc.ask(250, &status), [2, 1, 1]);
    assert_eq!(line.pdus(), [hex("10 0003 0001 02 0004")]);
}
