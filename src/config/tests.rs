use std::ffi::OsString;
use std::time::Duration;

use super::*;
use crate::testing::config;

const BUS: &str = "[bus.main]\ndevice = \"/dev/x\"\n";

fn layered(
    text: &str,
    variables: &[(&str, &str)],
    flags: &[(&str, &str)],
) -> Result<Config, Error> {
    let variables = variables.iter().map(|(k, v)| (OsString::from(k), OsString::from(v)));
    let mut all = overrides::from_environment(variables);
    all.extend(flags.iter().map(|(key, value)| Override::new("--flag", key, value)));
    parse(text, Path::new("site.toml"), &all)
}

#[test]
fn a_device_is_all_that_is_needed() {
    let config = config("");
    let (bus, listener) = (&config.buses[0], &config.listeners[0]);
    assert_eq!(bus.defaults.speed.to_string(), "9600 8N1");
    assert_eq!(bus.defaults.late_window(), Duration::from_millis(750));
    assert_eq!(listener.address.unwrap().to_string(), "0.0.0.0:502");
    assert_eq!(listener.bus.as_deref(), Some("main"));
}

#[test]
fn a_slave_inherits_from_its_bus() {
    let config = config("timeout = \"1s\"\nretries = 3\n[slave.a]\nunit = 9\nretries = 0");
    let Slave { address, profile, .. } = &config.slaves[0];
    assert_eq!((*address, profile.timeout.as_secs(), profile.retries), (9, 1, 0));
}

#[test]
fn a_mistake_names_its_line_and_its_cure() {
    for (text, line, cure) in [
        ("timout = \"1s\"", 3, "Did you mean `timeout`?"),
        ("baudrate = 9600", 3, "Did you mean `baud`?"),
        ("baud = \"fast\"", 3, "a whole number"),
        ("baud = 9600.5", 3, "a whole number"),
        ("echo = 1", 3, "true or false"),
        ("timeout = 750", 3, "\"750ms\""),
        ("timeout = 750ms", 3, "timeout = \"750ms\""),
        ("```toml", 3, "Remove this line"),
        ("mode = \"7E1\"", 3, "framing = \"ascii\""),
        ("gpio_line = 4", 3, "direction = \"gpio\""),
        ("[slave.a]\nunit = 1\n[slave.b]\nunit = 1", 6, "slave `a` has unit 1 too"),
        ("[slave.a]\nunit = 1\nbus = \"mian\"", 5, "Did you mean \"main\"?"),
        ("[slave.a]\nunit = 1\nlisteners = [\"mian\"]", 5, "Did you mean \"main\"?"),
        ("[slave.a]\nunit = 1\nlisteners = []", 5, "is empty"),
        ("[slave.a]\nunit = 1\n[slave.b]\nunit = 1\nlisteners = \"main\"", 6, "own `listeners`"),
        ("[slaves.a]\nunit = 1", 3, "Did you mean `slave`?"),
        ("[listener.a]\nallow = []", 4, "is empty"),
        ("[listener.a]\nprotocol = \"tls\"", 3, "needs `certificate`"),
        ("[listener.a]\n[listener.b]", 4, "another `address`"),
        ("[rule.r]\nfunctions = [\"read\"]", 3, "no listener uses rule `r`"),
    ] {
        let error = layered(&format!("{BUS}{text}"), &[], &[]).unwrap_err().to_string();
        assert!(error.starts_with(&format!("site.toml:{line}: ")), "{error}");
        assert!(error.contains(cure), "{error}");
    }
}

#[test]
fn a_rule_that_reaches_a_slave_by_a_second_unit_id_is_pointed_out() {
    let site = "[slave.a]\nunit = 1\naddress = 17\n[listener.l]\nrules = [\"r\"]\n[rule.r]\nfunctions = [6]";
    let warnings = |units| config(&format!("{site}\nunits = \"{units}\"")).warnings.len();
    assert_eq!(["2-247", "1-247", "2-16"].map(warnings), [1, 0, 0]);
}

#[test]
fn a_slave_that_takes_its_unit_from_another_buss_listener_is_pointed_out() {
    let site = "[bus.b]\ndevice = \"/dev/b\"\n[slave.s]\nunit = 1\nbus = \"b\"\n\
                [listener.l]\nbus = \"main\"";
    assert!(config(site).warnings.is_empty(), "the table is the only way to bus b");
    let both = config(&format!("{site}\n[listener.m]\naddress = \"0.0.0.0:1\"\nbus = \"b\""));
    assert!(both.warnings[0].contains("unit 1 to bus `b` also from listener `l`"));
}

#[test]
fn a_listener_that_reaches_a_slave_without_its_table_is_pointed_out() {
    let site = "[listener.l]\n[listener.m]\naddress = \"0.0.0.0:1\"\n[slave.s]\nunit = 1\nlisteners = [\"l\"";
    assert!(config(&format!("{site}]")).warnings[0].contains("`m` still reaches slave `s`"));
    assert!(config(&format!("{site}, \"m\"]")).warnings.is_empty());
}

#[test]
fn any_editors_encoding_reads_like_a_clean_file() {
    let clean = format!("{BUS}[slave.\"zähler\"]\nunit = 2\n");
    let marked = format!("\u{FEFF}{}", clean.replace('\n', "\r\n"));
    let wanted = parse_bytes(clean.as_bytes()).unwrap().effective;
    for bytes in [
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        clean.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        clean.chars().map(|c| c as u8).collect(),
    ] {
        assert_eq!(parse_bytes(&bytes).unwrap().effective, wanted);
    }
}

#[test]
fn keywords_ignore_case() {
    let loose = config("mode = \"8e1\"\nbroadcast = \"Await_Reply\"\ncache = \"OFF\"");
    let exact = config("mode = \"8E1\"\nbroadcast = \"await-reply\"");
    assert_eq!(loose.effective, exact.effective);
}

#[test]
fn a_file_over_a_megabyte_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("{BUS}{}", "#".repeat(1_000_000))).unwrap();
    assert!(read_text(file.path()).unwrap_err().to_string().contains("over 1 MB"));
}

#[test]
fn flags_override_variables_which_override_the_file() {
    let text = format!("{BUS}baud = 2400\nretries = 4\noffline_after = 7");
    let variables = [("RTUGATE_BAUD", "4800"), ("RTUGATE_BUS__MAIN__RETRIES", "5")];
    let config = layered(&text, &variables, &[("baud", "19200")]).unwrap();
    let profile = &config.buses[0].defaults;
    assert_eq!((profile.speed.baud, profile.retries, profile.offline_after), (19200, 5, 7));
}

#[test]
fn a_bad_variable_is_named_and_a_foreign_one_only_warns() {
    let error = layered(BUS, &[("RTUGATE_BAUD", "x")], &[]).unwrap_err().to_string();
    assert!(error.starts_with("RTUGATE_BAUD: "), "{error}");
    let config = layered(BUS, &[("RTUGATE_SERVICE_HOST", "10.0.0.1")], &[]).unwrap();
    assert_eq!(config.warnings.len(), 1);
}

#[test]
fn a_full_key_without_its_tables_name_is_not_taken_for_a_second_table() {
    let error = layered(BUS, &[("RTUGATE_BAUD", "4800")], &[("bus.mode", "8E1")]).unwrap_err();
    assert_eq!(error.to_string(), "--flag: the key must have the form bus.NAME.mode");
}

#[test]
fn the_settings_in_effect_read_back_as_themselves() {
    let first = config(
        "direction = \"gpio\"\ngpio_line = \"GPIO17\"\nbit_offsets = \"0-9, 20\"\ngap = \"1500us\"\n\
         [slave.\"a \\\"b\"]\nunit = 3\nretry_exceptions = [4]\n\
         [listener.l]\nallow = [\"10.0.0.0/8\", \"::1\"]\nrules = [\"r\"]\n\
         [rule.r]\nfunctions = [\"read\", 6]\nunits = [1, 3]\noffsets = \"100-110\"",
    );
    let second = parse_bytes(first.effective.as_bytes()).unwrap();
    assert_eq!((first.buses, first.slaves), (second.buses, second.slaves));
    assert_eq!(first.listeners, second.listeners);
}
