//! `rtugate read` and `rtugate write`.

use std::fs;

use crate::harness::*;
use serde_json::json;

/// Each command, the unit and PDU that it sends, the reply's PDU, and the values that it prints.
const EXCHANGES: [(&str, &str, &str, &str); 11] = [
    ("read coil 2 3", "01 01 0002 0003", "01 01 05", "[true,false,true]"),
    ("read -u 2 discrete 0x10", "02 02 0010 0001", "02 01 00", "[false]"),
    ("read -u 255 input 0 2", "FF 04 0000 0002", "04 04 FFFF 0007", "[65535,7]"),
    ("read holding 65535 -t i16", "01 03 FFFF 0001", "03 02 FFFE", "[-2]"),
    ("read input 0 -t f32 --word-order low-first", "01 04 0000 0002", "04 04 199A 4366", "[230.1]"),
    ("read input 0 -t f32", "01 04 0000 0002", "04 04 7FC0 0000", "[null]"),
    ("write -u 1 coil 3 on", "01 05 0003 FF00", "05 0003 FF00", "[true]"),
    ("write -u 1 coil 0 1 off ON", "01 0F 0000 0003 01 05", "0F 0000 0003", "[true,false,true]"),
    ("write -u 4 holding 0x1000 0x10", "04 06 1000 0010", "06 1000 0010", "[16]"),
    ("write -u 4 holding 1 7 --multiple", "04 10 0001 0001 02 0007", "10 0001 0001", "[7]"),
    ("write -u 4 holding 1 -2.5 -t f32", "04 10 0001 0002 04 C020 0000", "10 0001 0002", "[-2.5]"),
];

/// The RTU frame of an address and a PDU, in hex.
fn frame(text: &str) -> Vec<u8> {
    let bytes = hex(text);
    rtu(bytes[0], &bytes[1..])
}

#[test]
fn each_table_and_type_goes_through_a_gateway() {
    for (command, request, reply, values) in EXCHANGES {
        let gateway = Remote::replying(reply);
        let run = gateway.run(&format!("{command} --json")).exits(0);
        assert_eq!(run.json()["values"].to_string(), values);
        assert_eq!(gateway.heard(), [hex(request)]);
    }
}

#[test]
fn each_table_and_type_goes_straight_on_a_port() {
    for (command, request, reply, values) in EXCHANGES {
        let line = SimulatedLine::new(move |address, _| after(ms(1), rtu(address, &hex(reply))));
        let run = line.run(&format!("{command} --json --baud 19200 --timeout 5s")).exits(0);
        assert_eq!(run.json()["values"].to_string(), values);
        assert_eq!((line.frames(), line.heard()[0].baud), (vec![frame(request)], 19200));
    }
}

#[test]
fn the_text_and_the_json_have_their_documented_shape() {
    let gateway = Remote::replying("04 08 4366 199A 0000 0000");
    let text = "offset     hex  value  registers
    16  0x0010  230.1  0x4366  0x199A
    18  0x0012    0.0  0x0000  0x0000\n";
    assert_eq!(gateway.run("read -u 4 -t f32 input 0x10 2").exits(0).out, text);
    let json = json!({"unit": 4, "table": "input", "offset": 16, "type": "f32",
        "word_order": "high-first", "values": [230.1, 0.0], "registers": [17254, 6554, 0, 0]});
    assert_eq!(gateway.run("read -u 4 -t f32 input 0x10 2 --json").json(), json);
    let json =
        json!({"unit": 1, "table": "coil", "offset": 0, "values": [true], "confirmed": true});
    assert_eq!(Remote::replying("05 0000 FF00").run("write -u 1 coil 0 on --json").json(), json);
}

#[test]
fn a_long_read_is_split_between_values() {
    let gateway = Remote::tcp(|asked| asked.gets(&answer(0, &asked.pdu)));
    let run = gateway.run("read holding 0 70 -t u32 --json").exits(0);
    assert_eq!(gateway.heard(), [hex("01 03 0000 007C"), hex("01 03 007C 0010")]);
    assert_eq!(run.json()["registers"], json!((0..140).collect::<Vec<_>>()));
}

#[test]
fn what_does_not_fit_is_refused_before_anything_is_sent() {
    let gateway = Remote::replying("86 04");
    for (command, words) in [
        ("write -u 1 holding 0 1 65536", "from 0 to 65535"),
        ("write -u 1 holding 0 -1", "another --type"),
        ("write -u 1 holding 0 1e39 -t f32", "does not fit f32"),
        ("write -u 1 holding 65535 1 -t u32", "only 1"),
        ("write -u 1 coil 0 2", "on or off"),
        ("write -u 1 coil 0 on -t i16", "for registers"),
        ("write -u 1 input 0 1", "coil, holding"),
        ("write coil 0 on", "--unit"),
        (&format!("write -u 1 holding 0 {}", "0 ".repeat(124)), "holds 123 registers"),
        ("read coil 65535 2", "only 1"),
        ("read coil 65536", "0 to 65535"),
        ("read coil 0 --baud 19200", "--baud"),
        ("read coil 0 --timeout 5", "with its unit"),
    ] {
        gateway.run(command).exits(2).says(words);
    }
    assert_eq!(gateway.heard().len(), 0);
}

#[test]
fn exceptions_are_explained() {
    let run = Remote::replying("83 02").run("read holding 40001 --json").exits(1);
    let run = run.says("exception 02, illegal data address").says("40001 is often offset 0");
    assert_eq!(run.json()["error"]["kind"], "exception");
    assert_eq!(run.json()["error"]["exception"], 2);
    Remote::replying("83 0B").run("read holding 0").exits(1).says("baud rate");
    Remote::replying("83 77").run("read holding 0").exits(1).says("slave's manual");
}

#[test]
fn a_bad_reply_is_an_error_and_never_a_value() {
    let replies =
        ["", "03", "83", "03 00", "03 02 0001", "03 04 00", "03 03 000100", "04 04 00010002"];
    for reply in replies.into_iter().chain(["03 06 0001 0002 0003", "2B 0E 01 01 00 00 01 00 FF"]) {
        let run = Remote::replying(reply).run("read holding 0 2").exits(1).says("is not valid");
        assert_eq!(run.out, "");
    }
    Remote::replying("01 01 FF").run("read coil 0 9").exits(1).says("is not valid");
    Remote::replying("06 0001 0005").run("write -u 1 holding 0 5").exits(1).says("is not valid");
    for raw in ["7777 0000 0005 01 03 02 0001", "0000 0000 0005 09 03 02 0001", "0000 0000 0000 01"]
    {
        let gateway = Remote::tcp(move |_| vec![Step::Send(hex(raw))]);
        gateway.run("read holding 0").exits(1).says("is not valid");
    }
}

#[test]
fn a_write_that_fails_is_sent_once_and_said_to_be_in_doubt() {
    let scripts: [fn(&Asked) -> Vec<Step>; 3] =
        [|_| Vec::new(), |_| vec![Step::HangUp], |asked| asked.gets(&hex("85 0B"))];
    for script in scripts {
        let gateway = Remote::tcp(script);
        gateway.run("write -u 1 coil 0 on --timeout 1s").exits(1).says("may have taken effect");
        assert_eq!(gateway.heard().len(), 1);
    }
    let line = SimulatedLine::new(|_, _| Vec::new());
    let retrying = "--set retry_writes=true --set retry_silence=true --timeout 300ms";
    line.run(&format!("write -u 1 coil 0 on {retrying}")).exits(1).says("did not reply");
    assert_eq!(line.await_frames(), [frame("01 05 0000 FF00")]);
}

#[test]
fn a_slave_that_takes_another_value_has_not_confirmed() {
    let run = Remote::replying("06 0000 0064").run("write -u 1 holding 0 500 --json").exits(0);
    assert_eq!(run.says("answered 0x0064 to 0x01F4").json()["confirmed"], false);
}

#[test]
fn a_broadcast_succeeds_unconfirmed() {
    let gateway = Remote::tcp(|_| Vec::new());
    let run = gateway.run("write -u 0 coil 0 on --timeout 100ms --json").exits(0);
    assert_eq!(run.says("broadcast").json()["confirmed"], false);

    let line = SimulatedLine::new(|_, _| Vec::new());
    line.run("read -u 0 holding 0x4000").exits(2).says("await-reply");
    line.run("write -u 0 coil 0 on --set turnaround=500ms").exits(0).says("broadcast");
    assert_eq!(line.await_frames(), [frame("00 05 0000 FF00")]);
}

#[test]
fn a_slave_that_answers_address_0_can_be_asked_for_its_address() {
    let line = SimulatedLine::new(|_, _| after(ms(1), frame("09 03 02 0009")));
    let run = line.run("read -u 0 holding 0x4000 --set broadcast=await-reply --json");
    assert_eq!(run.exits(0).json()["values"], json!([9]));
}

#[test]
fn a_configuration_gives_the_bus_and_the_slave_their_settings() {
    let options = Options { echo: true, record: true, ..Options::default() };
    let line = SimulatedLine::with(options, |_, _| after(ms(1), frame("07 03 02 002A")));
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = format!(
        "[bus.a]\ndevice = \"/dev/absent\"\n[bus.b]\ndevice = {:?}\necho = true\n\
         [slave.meter]\nunit = 20\naddress = 7\nbus = \"b\"\nbaud = 4800\n\
         [slave.other]\nunit = 21\nbus = \"a\"",
        line.path()
    );
    fs::write(&file, text).unwrap();
    let read = |more| run(&format!("read holding 0 -c {} {more}", file.path().display()));
    assert_eq!(read("-u 20 --bus b --json").exits(0).json()["values"], json!([42]));
    assert_eq!((line.frames(), line.heard()[0].baud), (vec![frame("07 03 0000 0001")], 4800));
    read("-u 20").exits(2).says("--bus: a or b");
    read("-u 21 --bus b").exits(2).says("--bus a");
}

#[test]
fn a_missing_gateway_or_port_is_named() {
    let closed = Remote::refusing();
    let failed = closed.run("read coil 0 --json").exits(1);
    let failed = failed.says(&format!("cannot connect to {}", closed.address));
    assert_eq!(failed.json()["error"]["kind"], "connection");
    run("read coil 0 --gateway 127.0.0.1:99999").exits(2).says("HOST:PORT");
    run("read coil 0 --device /dev/absent").exits(1).says("/dev/absent does not exist");
}

#[test]
fn a_port_that_another_program_has_open_is_left_alone() {
    let held = tempfile::NamedTempFile::new().unwrap();
    let run = run(&format!("write -u 1 coil 0 on --device {}", held.path().display()));
    run.exits(1).says(&format!("(process {})", std::process::id())).says("use --gateway");
}

#[test]
fn the_real_gateway_carries_reads_and_writes_and_keeps_its_port() {
    let site = Site::new();
    let line = site.plug(healthy);
    let gateway = site.start("timeout = \"5s\"");
    let run = |command| run(&format!("{command} --gateway {}", gateway.listeners[0]));
    assert_eq!(run("read -u 4 input 0 2 --json").exits(0).json()["values"], json!([1024, 1025]));
    assert_eq!(run("write -u 1 coil 0 on --json").exits(0).json()["confirmed"], true);
    run("read coil 4096").exits(1).says("`bit_offsets`");
    line.run("read coil 0").exits(1).says("use --gateway");
    assert_eq!(line.frames().len(), 2);
}

#[test]
fn a_late_reply_is_not_left_for_the_next_command() {
    let line = SimulatedLine::new(|_, pdu| after(ms(400), good(1, pdu)));
    line.run("read holding 0 --timeout 10ms --set late_window=2s").exits(1);
    let run = line.run("read holding 7 --timeout 5s --json").exits(0);
    assert_eq!(run.json()["values"], json!([0x107]));
}
