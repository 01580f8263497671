//! `rtugate demo`, with tokio-modbus as the client.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use rustix::process::Signal;
use tokio_modbus::ExceptionCode;
use tokio_modbus::client::Context;
use tokio_modbus::prelude::{Reader, Slave, Writer, tcp};

use crate::harness::*;

const ANY_PORT: &str = "127.0.0.1:0";

struct Demo {
    gateway: Gateway,
    welcome: String,
}

fn command(listen: &str) -> Command {
    let mut command = rtugate();
    command.args(["demo", "--listen", listen, "--http", ANY_PORT]);
    command
}

impl Demo {
    fn start(adjust: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        let (mut command, output) = (command(ANY_PORT), tempfile::NamedTempFile::new().unwrap());
        adjust(&mut command).stdout(output.reopen().unwrap());
        let gateway = Gateway::start(command);
        let welcome = || fs::read_to_string(&output).unwrap();
        eventually("the demo has said what to try", || welcome().contains("Ctrl-C"));
        Self { gateway, welcome: welcome() }
    }

    fn plain() -> Self {
        Self::start(|command| command)
    }

    async fn unit(&self, unit: u8) -> Context {
        tcp::connect_slave(self.gateway.listeners[0], Slave(unit)).await.unwrap()
    }

    #[track_caller]
    fn await_metric(&self, name: &str, labels: &[&str]) {
        let counted = || self.gateway.metric(&format!("rtugate_{name}"), labels) > 0.0;
        eventually(&format!("{name}{labels:?} counts"), counted);
    }
}

#[tokio::test]
async fn it_prints_its_real_addresses_and_commands_that_work() {
    let demo = Demo::plain();
    assert!(demo.welcome.contains(&format!("Modbus TCP   {}\n", demo.gateway.listeners[0])));
    assert!(demo.welcome.contains(&format!("http://{}/\n", demo.gateway.http)));
    let program = env!("CARGO_BIN_EXE_rtugate");
    for arguments in demo.welcome.lines().filter_map(|line| line.trim().strip_prefix(program)) {
        run(arguments).exits(0);
    }
    assert_eq!(demo.unit(1).await.read_coils(0, 1).await.unwrap(), Ok(vec![true]));
}

#[tokio::test]
async fn each_device_answers_at_its_unit() {
    let demo = Demo::plain();
    let mut relays = demo.unit(1).await;
    relays.write_single_coil(3, true).await.unwrap().unwrap();
    assert_eq!(relays.read_coils(0, 4).await.unwrap(), Ok(vec![false, false, false, true]));
    let beyond = relays.read_discrete_inputs(0, 12).await.unwrap();
    assert_eq!(beyond, Err(ExceptionCode::IllegalDataAddress));
    assert_eq!(demo.unit(2).await.read_discrete_inputs(0, 12).await.unwrap().unwrap().len(), 12);

    let mut emb = demo.unit(3).await;
    assert_eq!(emb.read_holding_registers(1, 17).await.unwrap().unwrap().len(), 17);
    assert_eq!(
        emb.read_holding_registers(1, 2).await.unwrap(),
        Err(ExceptionCode::IllegalDataValue)
    );

    let mut ai8 = demo.unit(4).await;
    ai8.write_single_register(0x1000, 4).await.unwrap().unwrap();
    let channels = ai8.read_input_registers(0, 2).await.unwrap().unwrap();
    assert!(channels[0] < 4000 && channels[1] >= 4000, "a raw code, then µA: {channels:?}");

    let mut image = demo.unit(5).await;
    image.write_multiple_coils(4094, &[true, true]).await.unwrap().unwrap();
    assert_eq!(image.read_coils(4093, 3).await.unwrap(), Ok(vec![false, true, true]));

    let absent = demo.unit(6).await.read_coils(0, 1).await.unwrap();
    assert_eq!(absent, Err(ExceptionCode::GatewayTargetDevice));
    demo.await_metric("requests_total", &["unit=\"1\"", "function=\"5\"", "outcome=\"ok\""]);
}

#[tokio::test]
async fn unit_255_is_three_modules_as_one() {
    let demo = Demo::plain();
    let (mut amio, coils) = (demo.unit(255).await, [1, 0, 0, 1, 1, 1, 0, 1].map(|bit| bit == 1));
    assert_eq!(amio.read_discrete_inputs(0, 32).await.unwrap().unwrap().len(), 32);
    amio.write_multiple_coils(0, &coils).await.unwrap().unwrap();
    for (unit, wanted) in [1, 2].into_iter().zip(coils.chunks(4)) {
        assert_eq!(demo.unit(unit).await.read_coils(0, 4).await.unwrap().unwrap(), wanted);
    }
}

#[test]
fn the_ai8_tells_its_address_to_unit_0() {
    // A gateway of the test's own can wait longer than the 60 ms that the demo's gives unit 0.
    let mut command = rtugate();
    command.args(["demo", "--line-only"]);
    let mut line = Terminal::start(command);
    let screen = line.shows("Ctrl-C").screen();
    let device = screen.split(' ').find(|word| word.starts_with("/dev/pts/")).unwrap();
    let site = Site::new();
    let gateway = site.start_for(device, &format!("{PATIENT}\nbroadcast = \"await-reply\""));
    assert_eq!(gateway.client().ask(0, &read(0x4000, 1)), hex("03 02 0004"));
}

#[test]
fn the_demos_gateway_sends_a_read_of_unit_0_and_awaits_the_reply() {
    let demo = Demo::plain();
    let reply = demo.gateway.client().ask(0, &read(0x4000, 1));
    // Under any other `broadcast`, it would be 0A. A timeout is the machine's doing.
    assert!(reply == hex("03 02 0004") || reply == [0x83, 0x0B], "{reply:02X?}");
}

#[test]
fn the_demo_polls_all_five_devices_itself() {
    let demo = Demo::plain();
    for unit in 1..=5 {
        demo.await_metric("requests_total", &[&format!("unit=\"{unit}\""), "outcome=\"ok\""]);
    }
}

#[test]
fn faults_show_as_a_dead_slave_a_slow_one_and_noise() {
    let demo = Demo::start(|command| command.arg("--faults"));
    demo.await_metric("requests_total", &["unit=\"6\"", "outcome=\"offline\""]);
    demo.await_metric("line_errors_total", &["address=\"7\"", "kind=\"late\""]);
    demo.await_metric("line_errors_total", &["kind=\"noise\""]);
    for address in 1..=5 {
        demo.await_metric(
            "line_errors_total",
            &[&format!("address=\"{address}\""), "kind=\"crc\""],
        );
    }
}

#[tokio::test]
async fn variables_do_not_move_the_demo_to_another_port() {
    let folder = tempfile::tempdir().unwrap();
    let missing = folder.path().join("missing");
    let names = ["RTUGATE_DEVICE", "RTUGATE_BUS__DEMO__DEVICE", "RTUGATE_CONFIG"];
    let demo = Demo::start(|command| command.envs(names.map(|name| (name, &missing))));
    assert_eq!(demo.unit(1).await.read_coils(0, 1).await.unwrap(), Ok(vec![false]));
}

#[test]
fn ctrl_c_ends_it_with_success() {
    let mut demo = Demo::plain();
    demo.gateway.signal(Signal::INT);
    assert_eq!(demo.gateway.await_exit().code(), Some(0));
}

#[test]
fn a_bad_or_taken_address_is_named() {
    let taken = TcpListener::bind(ANY_PORT).unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    for (listen, code, named) in [("1.2.3:x", 2, "--listen"), (&taken[..], 1, &taken[..])] {
        command(listen).finish().exits(code).says(named);
    }
}

#[test]
fn with_listen_only_it_serves_what_another_master_reads_and_its_commands_work() {
    let demo = Demo::start(|command| command.arg("--listen-only"));
    let polls = || demo.gateway.status()["buses"][0]["polls"].as_array().unwrap().clone();
    eventually("all is overheard", || polls().iter().filter(|it| it["replies"] != 0).count() == 7);
    let program = env!("CARGO_BIN_EXE_rtugate");
    for arguments in demo.welcome.lines().filter_map(|line| line.trim().strip_prefix(program)) {
        run(arguments).exits(0);
    }
    assert_eq!(demo.gateway.metric("rtugate_bus_bytes_total", &["sent"]), 0.0);
    demo.gateway.await_no_hint();
}
