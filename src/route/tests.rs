use super::*;
use crate::protocol::hex;
use crate::testing::config;

/// The address that the request goes to, or why it does not.
fn decide(text: &str, from: &str, role: Option<&str>, unit: u8, pdu: &str) -> Result<u8, Refusal> {
    let router = Router::new(config(text));
    let address = std::net::SocketAddr::new(from.parse().unwrap(), 1).into();
    let client = Client { id: 1, listener: "l".into(), address, role: role.map(str::to_owned) };
    match router.decide(&router.config().listeners[0], &client, unit, &hex(pdu)) {
        Decision::Forward(route) => Ok(route.address),
        Decision::Split(parts) => panic!("{parts:?}"),
        Decision::Status(_) => panic!("no status unit is set"),
        Decision::Refuse(refusal, _) => Err(refusal),
    }
}

fn local(text: &str, unit: u8, pdu: &str) -> Result<u8, Refusal> {
    decide(text, "127.0.0.1", None, unit, pdu)
}

#[test]
fn a_unit_is_its_own_address_unless_a_slave_says_otherwise() {
    let text = "[slave.a]\nunit = 0\naddress = 7";
    assert_eq!(local(text, 0, "03 0000 0001"), Ok(7));
    assert_eq!(local(text, 250, "03 0000 0001"), Ok(250));
}

#[test]
fn with_several_buses_a_unit_needs_a_table_or_the_listeners_bus() {
    let text = "[bus.b]\ndevice = \"/b\"\n[slave.a]\nunit = 9\naddress = 1\nbus = \"b\"";
    assert_eq!(local(text, 9, "07"), Ok(1));
    assert_eq!(local(text, 1, "07"), Err(Refusal::NoRoute));
}

#[test]
fn the_bit_window_bounds_every_bit_and_no_register() {
    for pdu in ["01 1000 0001", "02 0FFA 0007", "05 1000 FF00", "0F 0FFF 0002 01 03"] {
        assert_eq!(local("", 1, pdu), Err(Refusal::BitOffsets), "{pdu}");
        assert_eq!(local("bit_offsets = \"0-65535\"", 1, pdu), Ok(1));
    }
    for pdu in ["01 0FFF 0001", "03 8000 0001", "06 4000 0001"] {
        assert_eq!(local("", 1, pdu), Ok(1));
    }
}

#[test]
fn only_a_strict_slave_is_spared_malformed_requests() {
    assert_eq!(local("", 1, "06 1B59 0000 0001"), Err(Refusal::Malformed));
    assert_eq!(local("strict = false", 1, "06 1B59 0000 0001"), Ok(1));
}

#[test]
fn a_write_with_less_data_than_its_byte_count_is_always_refused() {
    for pdu in ["0F 0000 0010 02 FF", "10 0000 0002 04 0001", "17 0000 0001 0000 0001 02 00", "10"]
    {
        assert_eq!(local("strict = false", 1, pdu), Err(Refusal::WrongLength), "{pdu}");
    }
    assert_eq!(local("strict = false", 1, "10 1B59 0001 04 0000 0001"), Ok(1));
}

#[test]
fn each_broadcast_mode_lets_through_what_it_should() {
    for (mode, reads, writes) in [
        ("silent", false, true),
        ("acknowledge", false, true),
        ("await-reply", true, true),
        ("refuse", false, false),
    ] {
        let passes = |pdu| local(&format!("broadcast = \"{mode}\""), 0, pdu).is_ok();
        assert_eq!((passes("03 0000 0001"), passes("06 0000 0001")), (reads, writes), "{mode}");
    }
}

const MANAGER: &str = r#"strict = false
[slave.twin]
unit = 13
address = 3
[slave.everyone]
unit = 99
address = 0
[listener.l]
rules = ["look", "set", "service"]
[rule.look]
clients = ["10.0.0.5"]
functions = ["read"]
[rule.set]
clients = ["10.0.0.5"]
units = [3, 99]
functions = ["write-registers"]
offsets = "100-110"
[rule.service]
roles = ["service"]
functions = ["any"]
broadcast = true
"#;

#[test]
fn rules_grant_what_they_name() {
    for pdu in [
        "03 0000 007D",
        "11",
        "06 006E 0001",
        "16 0064 0000 0000",
        "17 0000 0001 0064 0001 02 0001",
    ] {
        assert_eq!(decide(MANAGER, "::ffff:10.0.0.5", None, 3, pdu), Ok(3), "{pdu}");
        assert_eq!(decide(MANAGER, "10.0.0.6", None, 3, pdu), Err(Refusal::Rules), "{pdu}");
    }
    assert_eq!(decide(MANAGER, "10.0.0.6", Some("service"), 99, "41 00"), Ok(0));
    assert_eq!(decide(MANAGER, "10.0.0.6", Some("Service"), 3, "41 00"), Err(Refusal::Rules));
}

#[test]
fn there_is_no_way_round_a_rule() {
    for (unit, pdu) in [
        (3, "10 006E 0002 04 0001 0002"),
        (3, "10 0064 0001 04 0001 0002"),
        (3, "05 0064 FF00"),
        (3, "16 0063 0000 0000"),
        (3, "17 0064 0001 0000 0001 02 0001"),
        (3, "15 09 06 0064 0064 0001 0001"),
        (3, "08 0001 0000"),
        (3, "08 000B 0000"),
        (3, "41 0064 0001"),
        (3, "03 0000 0001 85E8 03 06 0000 0001"),
        (13, "06 0064 0001"),
        (99, "06 0064 0001"),
        (0, "06 0064 0001"),
    ] {
        assert_eq!(
            decide(MANAGER, "10.0.0.5", None, unit, pdu),
            Err(Refusal::Rules),
            "{unit}: {pdu}"
        );
    }
}
